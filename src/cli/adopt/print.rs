//! Prints the policy, under comments that say what was found and what is left to do.

use anyhow::Result;
use keywheel_api::{JwtSecretPolicySpec, shell::word};
use keywheel_ring::{EntrySlot, Shortage};
use serde_json::to_string as quoted;

use super::{readers::Readers, steps::steps, trial::Trial};
use crate::cli::screen::inline;

const WIDTH: usize = 100;
const MAX_SHORTAGES: usize = 5;

/// A comment: some prose, and then lines to copy.
pub struct Comment(pub String, pub Vec<String>);

impl<T: AsRef<str>> From<T> for Comment {
    fn from(text: T) -> Self {
        Self(text.as_ref().to_owned(), Vec::new())
    }
}

/// `waits_for` are the apps for which the operator would hold back every rotation.
pub fn manifest(trial: &Trial, readers: &Readers, waits_for: &[Shortage]) -> Result<String> {
    let secret = &trial.import().secret_name;
    let mut lines = vec![format!("# A policy for the keys in the Secret {secret}. Nothing has been changed yet.")];
    let waits =
        waits_for.iter().take(MAX_SHORTAGES).map(|shortage| format!("Rotation will wait: {}.", shortage.message));
    let warnings = waits.chain(trial.warnings.iter().chain(&readers.unseen).cloned()).map(Comment::from).collect();
    section(&mut lines, "Found", found(trial, readers), false);
    section(&mut lines, "Guessed, so check these", trial.guesses.iter().map(Comment::from).collect(), false);
    section(&mut lines, "Warnings", warnings, false);
    section(&mut lines, "Steps", steps(trial, readers, !waits_for.is_empty()), true);
    lines.extend(policy(trial)?);
    Ok(lines.join("\n"))
}

fn section(lines: &mut Vec<String>, title: &str, items: Vec<Comment>, is_numbered: bool) {
    if !items.is_empty() {
        lines.extend(["#".into(), format!("# {title}:")]);
    }
    for (number, Comment(text, commands)) in (1..).zip(items) {
        let mut line = if is_numbered { format!("#  {number}.") } else { "#   -".into() };
        // Names and kids are other people's text, and a line break in one would end the comment. A run of spaces could
        // indent the rest as a command is.
        for word in inline(text).split_whitespace() {
            if line.len() + word.len() >= WIDTH && line.len() > 5 {
                lines.push(std::mem::replace(&mut line, "#    ".into()));
            }
            line = format!("{line} {word}");
        }
        lines.push(line);
        lines.extend(commands.iter().map(|command| format!("#       {}", inline(command))));
    }
}

fn found(trial: &Trial, readers: &Readers) -> Vec<Comment> {
    let (import, ring) = (trial.import(), &trial.ring);
    let entries = trial.entries().into_iter().map(|name| {
        let slot = ring.adopted().get(name).map(|entry| entry.slot);
        let is_previous = import.previous.as_ref().is_some_and(|previous| previous.key == name);
        match ring.current() {
            Some(key) if name == import.current.key => {
                format!("{name} has the signing key: {}, kid {}.", key.material().family(), word(key.kid()))
            }
            _ if slot == Some(EntrySlot::Secondary) && ring.retired_keys().next().is_none() => {
                format!("{name} is for another accepted key, and has none yet.")
            }
            _ if is_previous && ring.retired().is_empty() && slot.is_none() => {
                format!("{name} has no other key to accept.")
            }
            _ if is_previous => format!("{name} has what the app accepts besides the signing key."),
            _ => format!("{name} has the public half of an imported key, and will be kept in step."),
        }
    });
    let workloads = readers.found.iter().map(|reader| match reader.reads_once {
        true => format!("The {} {} reads the keys once, when it starts.", reader.kind, reader.name),
        false => format!("The {} {} mounts the keys.", reader.kind, reader.name),
    });
    let none =
        (readers.found.is_empty() && readers.unseen.is_empty()).then(|| "No workload here reads the keys.".into());
    entries.chain(trial.facts.clone()).chain(workloads).chain(none).map(Comment::from).collect()
}

pub fn interval(spec: &JwtSecretPolicySpec) -> Option<String> {
    Some(spec.rotation.as_ref()?.interval.as_ref()?.to_string())
}

/// Only the fields that were chosen are printed. Text is quoted, so that a name such as `no` or `1e3` stays text.
fn policy(trial: &Trial) -> Result<Vec<String>> {
    let (meta, spec, import) = (&trial.policy.meta, &trial.policy.spec, trial.import());
    let mut lines = vec![
        "apiVersion: keywheel.dev/v1".into(),
        "kind: JwtSecretPolicy".into(),
        "metadata:".into(),
        format!("  name: {}", quoted(&meta.name)?),
        format!("  namespace: {}", quoted(&meta.namespace)?),
        "spec:".into(),
        format!("  algorithm: {}", spec.algorithm),
    ];
    lines.extend(spec.key_size.map(|bits| format!("  keySize: {bits}")));
    lines.extend(spec.hmac_encoding.map(|encoding| format!("  hmacEncoding: {encoding:?}")));
    lines.push(format!("  ttl: {}", spec.ttl));
    if spec.max_retention != JwtSecretPolicySpec::default().max_retention {
        lines.push(format!("  maxRetention: {}", spec.max_retention));
    }
    lines.extend(spec.allow_long_retention.map(|allowed| format!("  allowLongRetention: {allowed}")));
    lines.extend((spec.max_keys == 2).then(|| "  maxKeys: 2".into()));
    lines.extend(interval(spec).map(|interval| format!("  rotation:\n    interval: {interval}")));
    if let Some(name) = trial.output_name() {
        lines.extend(["  secret:".into(), format!("    name: {}", quoted(name)?)]);
    }
    lines.extend([
        "  suspend: true".into(),
        "  import:".into(),
        format!("    secretName: {}", quoted(&import.secret_name)?),
    ]);
    for (field, entry) in [("current", Some(&import.current)), ("previous", import.previous.as_ref())] {
        let Some(entry) = entry else { continue };
        lines.extend([format!("    {field}:"), format!("      key: {}", quoted(&entry.key)?)]);
        if let Some(kid) = &entry.kid {
            // JSON leaves these two as they are, and YAML refuses them unless they are escaped.
            let kid = quoted(kid)?.replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff");
            lines.push(format!("      kid: {kid}"));
        }
    }
    Ok(lines)
}
