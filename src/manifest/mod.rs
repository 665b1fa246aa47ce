//! Reads policy files for the commands that work with no cluster. A file is parsed as `kubectl apply -f` would parse
//! it, and is refused for whatever the API server would refuse.

mod check;
mod scalars;
mod text;

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use keywheel_api::JwtSecretPolicy;
use keywheel_engine::render::Entries;
use keywheel_keys::SecretBytes;
use keywheel_plumbing::escape::inline;
use serde_json::Value;

const MAX_BYTES: u64 = 1024 * 1024;
const MAX_ERRORS_SHOWN: usize = 20;
const KIND: &str = "JwtSecretPolicy";

/// The bytes of a file, or of standard input for `-`.
pub fn read(path: &Path) -> Result<SecretBytes> {
    ensure!(!path.is_dir(), "{} is a directory; name one file, or pipe them all in with -f -", name(path));
    let mut bytes = Vec::new();
    let mut take = |source: &mut dyn Read| source.take(MAX_BYTES + 1).read_to_end(&mut bytes);
    let length =
        if path == "-" { take(&mut std::io::stdin()) } else { File::open(path).and_then(|mut file| take(&mut file)) };
    let length = length.with_context(|| format!("cannot read {}", name(path)))?;
    ensure!(length as u64 <= MAX_BYTES, "{} is over 1 MiB; put the policies in a file of their own", name(path));
    Ok(bytes.into())
}

fn name(path: &Path) -> String {
    if path == "-" { "standard input".into() } else { path.display().to_string() }
}

/// The contents of a policy file. There is at least one policy, and the API server would accept every one of them.
pub struct Manifest {
    pub policies: Vec<JwtSecretPolicy>,
    pub warnings: Vec<String>,
    secrets: Vec<Value>,
}

impl Manifest {
    pub fn parse(path: &Path, bytes: &SecretBytes) -> Result<Self> {
        Self::of(bytes.expose()).with_context(|| name(path))
    }

    fn of(bytes: &[u8]) -> Result<Self> {
        let (documents, warnings) = text::documents(bytes)?;
        let mut manifest = Self { policies: Vec::new(), warnings, secrets: Vec::new() };
        let mut errors = Vec::new();
        for (index, object) in documents.into_iter().flat_map(unpack).enumerate() {
            let [version, kind] = ["apiVersion", "kind"].map(|field| object[field].as_str().unwrap_or_default());
            let title = object["metadata"]["name"].as_str().map_or(format!("object {}", index + 1), str::to_owned);
            if version.is_empty() || kind.is_empty() {
                errors.push(format!("{title}: apiVersion and kind must be set, as in keywheel.dev/v1 and {KIND}"));
            } else if kind.eq_ignore_ascii_case(KIND) || version.starts_with("keywheel.dev") {
                match check::policy(object) {
                    Ok(policy) => manifest.policies.push(policy),
                    Err(found) => errors.extend(found.iter().map(|error| format!("{title}: {error}"))),
                }
            } else if (version, kind) == ("v1", "Secret") {
                manifest.secrets.push(object);
            }
        }
        if !errors.is_empty() {
            let lines: String =
                errors.iter().take(MAX_ERRORS_SHOWN).map(|error| format!("\n  {}", inline(error))).collect();
            bail!("`kubectl apply` would refuse it:{lines}");
        }
        ensure!(!manifest.policies.is_empty(), "it holds no {KIND}");
        Ok(manifest)
    }

    /// The entries of the Secret of this name, if the file has one.
    pub fn secret(&self, name: &str) -> Result<Option<Entries>> {
        let Some(secret) = self.secrets.iter().rfind(|it| it["metadata"]["name"] == name) else { return Ok(None) };
        let mut entries = Entries::new();
        for (field, encoded) in [("data", true), ("stringData", false)] {
            for (key, value) in secret[field].as_object().into_iter().flatten() {
                let error = |what| format!("the Secret {name}: {field}.{key} must be {what}");
                let text = value.as_str().with_context(|| error("a string; quote it"))?;
                let bytes = match encoded {
                    true => {
                        BASE64_STANDARD.decode(text.replace(['\r', '\n'], "")).ok().with_context(|| error("base64"))?
                    }
                    false => text.into(),
                };
                entries.insert(key.clone(), bytes.into());
            }
        }
        Ok(Some(entries))
    }
}

/// The objects in a document: itself, or the items of a list.
fn unpack(mut document: Value) -> Vec<Value> {
    let item_kind = document["kind"].as_str().and_then(|kind| kind.strip_suffix("List")).map(str::to_owned);
    match (item_kind, document.get_mut("items").map(Value::take)) {
        _ if document.is_null() => Vec::new(),
        (Some(kind), Some(Value::Array(mut items))) => {
            // The API server leaves `kind` and `apiVersion` out of the items of a typed list, so they come from the
            // list.
            for item in items.iter_mut().filter_map(Value::as_object_mut).filter(|item| !item.contains_key("kind")) {
                item.insert("kind".into(), kind.as_str().into());
                item.entry("apiVersion").or_insert_with(|| document["apiVersion"].clone());
            }
            items.into_iter().flat_map(unpack).collect()
        }
        _ => vec![document],
    }
}
