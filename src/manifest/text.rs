//! Decodes a file's bytes and parses them into YAML or JSON documents. The file may contain Secrets, so no error quotes
//! a line of it.

use anyhow::{Result, anyhow, bail};
use keywheel_keys::decode_text_checked;
use serde_json::Value;
use serde_saphyr::{Budget, DuplicateKeyPolicy, Options};

/// These two limit how far YAML aliases may expand a file, in bytes of text and in parser events.
const MAX_EXPANDED_BYTES: usize = 4 * 1024 * 1024;
const MAX_REPLAYED_EVENTS: usize = 50_000;

/// Parses a file into its documents, and returns them with any warnings.
pub fn documents(bytes: &[u8]) -> Result<(Vec<Value>, Vec<String>)> {
    let text = decode(bytes)?;
    if text.trim_start().starts_with('{')
        && let Ok(objects) = serde_json::Deserializer::from_str(&text).into_iter().collect()
    {
        return Ok((objects, Vec::new()));
    }
    super::scalars::refuse_ambiguous(&text, budget().max_events)?;
    let repeated = match yaml(&text, DuplicateKeyPolicy::Error) {
        Ok(documents) => return Ok((documents, Vec::new())),
        Err(error) => error,
    };
    // kubectl drops all but the last of a repeated key before the API server can see it.
    let documents = yaml(&text, DuplicateKeyPolicy::LastWins).map_err(|error| match error.to_string() {
        why if ["budget", "limit"].iter().any(|word| why.contains(word)) => {
            anyhow!("it is too large or too deep once its YAML aliases are expanded ({why})")
        }
        why => anyhow!("it is not valid YAML or JSON: {why}"),
    })?;
    let line = repeated.location().map_or(0, |location| location.line());
    Ok((documents, vec![format!("line {line} repeats a key; as with kubectl, the last value counts")]))
}

/// The limits on size and depth that apply to every parse of a YAML file.
fn budget() -> Budget {
    let mut budget = Budget::default();
    budget.max_total_scalar_bytes = MAX_EXPANDED_BYTES;
    budget.max_documents = usize::MAX;
    budget.enforce_alias_anchor_ratio = false;
    budget
}

fn yaml(text: &str, duplicate_keys: DuplicateKeyPolicy) -> Result<Vec<Value>, serde_saphyr::Error> {
    let mut options = Options::default();
    options.budget = Some(budget());
    options.alias_limits.max_total_replayed_events = MAX_REPLAYED_EVENTS;
    options.duplicate_keys = duplicate_keys;
    // kubectl reads YAML 1.1, in which 010 is eight and `yes` is true.
    options.legacy_octal_numbers = true;
    options.with_snippet = false;
    serde_saphyr::from_multiple_with_options(text, options)
}

fn decode(bytes: &[u8]) -> Result<String> {
    let (text, malformed) = decode_text_checked(bytes);
    if malformed || text.contains('\0') {
        let line = text.lines().position(|line| line.contains(['\u{fffd}', '\0'])).map_or(1, |index| index + 1);
        bail!("line {line} is not UTF-8, or UTF-16 with a byte-order mark; save the file as UTF-8");
    }
    // Files that were concatenated each keep their byte-order mark, so one can also appear at the start of a line.
    Ok(text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n"))
}
