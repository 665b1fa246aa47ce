//! Reads kubeconfig files into kube's types.
//!
//! kube's own reader is not used. It fails on a null field and takes an empty one at its word, where kubectl counts both as
//! absent, and its errors quote the file.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use keywheel_keys::decode_text_checked;
use kube::config::Kubeconfig;
use serde::Deserialize;
use serde_json::{Value, json};
use serde_saphyr::{DuplicateKeyPolicy, Options};

const LISTS: [&str; 3] = ["contexts", "clusters", "users"];

#[derive(Default)]
pub struct Files {
    /// It is absent until a file has something in it.
    pub merged: Option<Kubeconfig>,
    /// The file that defines each user.
    pub of_user: HashMap<String, PathBuf>,
}

impl Files {
    /// What the earlier files define stays as it is.
    pub fn add(&mut self, path: &Path, bytes: &[u8]) -> Result<()> {
        let unreadable = || format!("cannot read the kubeconfig {}", path.display());
        let file = std::path::absolute(path)?;
        for mut document in documents(bytes).with_context(unreadable)? {
            normalise("", &mut document, file.parent().unwrap_or(&file));
            let config =
                Kubeconfig::deserialize(&document).map_err(|_| wrong_type(&document)).with_context(unreadable)?;
            for user in &config.auth_infos {
                self.of_user.entry(user.name.clone()).or_insert_with(|| file.clone());
            }
            self.merged = Some(self.merged.take().unwrap_or_default().merge(config).with_context(unreadable)?);
        }
        Ok(())
    }
}

/// Makes the `value` of a `field` mean to kube what it means to kubectl, in a file that is in `directory`.
fn normalise(field: &str, value: &mut Value, directory: &Path) {
    match (field, value) {
        ("extension", _) => {}
        (_, Value::Array(items)) => items.iter_mut().for_each(|item| normalise(field, item, directory)),
        (_, Value::Object(members)) => {
            members.retain(|name, member| name == "extension" || !(member.is_null() || *member == ""));
            members.iter_mut().for_each(|(name, member)| normalise(name, member, directory));
            // kube requires these even of an entry that is not in use.
            if field == "context" || LISTS.contains(&field) {
                members.entry(if field == "context" { "cluster" } else { "name" }).or_insert(json!(""));
            }
        }
        // A bare name is looked for on the PATH.
        ("command", Value::String(name)) if !name.contains('/') => {}
        (
            "command" | "certificate-authority" | "client-certificate" | "client-key" | "tokenFile",
            Value::String(path),
        ) => {
            *path = directory.join(&path).to_string_lossy().into_owned();
        }
        (_, Value::String(base64)) if field.ends_with("-data") => base64.retain(|c| !c.is_whitespace()),
        _ => {}
    }
}

/// The parser's message quotes the value, so the entry is found by trying each alone.
fn wrong_type(document: &Value) -> anyhow::Error {
    let place = LISTS.into_iter().find_map(|list| {
        let is_wrong = |entry: &&Value| Kubeconfig::deserialize(json!({list: [entry]})).is_err();
        Some(format!("{} among its {list}", document[list].as_array()?.iter().find(is_wrong)?.get("name")?))
    });
    anyhow!(
        "{} has a field of the wrong type; check its form, and put text in quotes",
        place.as_deref().unwrap_or("it")
    )
}

/// The bytes of a pair of fields such as `client-key`, which is a path, and `client-key-data`, which is base64.
pub fn file_or_data(field: &str, path: Option<&str>, data: Option<&str>) -> Result<Option<Vec<u8>>> {
    if let Some(data) = data {
        let bytes = BASE64_STANDARD.decode(data).ok();
        return bytes.map(Some).with_context(|| format!("its {field}-data is not base64; encode the whole PEM file"));
    }
    path.map(std::fs::read).transpose().map_err(|error| {
        anyhow!("cannot read the file that its {field} names: {error}; correct the path, or use {field}-data")
    })
}

/// Parses JSON or YAML, in UTF-8 or, after a byte-order mark, UTF-16. Each document is a mapping.
pub fn documents(bytes: &[u8]) -> Result<Vec<Value>> {
    let (text, malformed) = decode_text_checked(bytes);
    ensure!(!malformed, "it is not text; save it as UTF-8");
    let mut options = Options::default();
    options.duplicate_keys = DuplicateKeyPolicy::LastWins;
    let parsed = serde_json::from_str(&text).map(|document: Value| vec![document]);
    let mut documents =
        parsed.or_else(|_| serde_saphyr::from_multiple_with_options(&text, options)).map_err(|error| {
            // The parser's message is left out because it may quote the text, which contains credentials.
            let line = error.location().map_or(1, |location| location.line());
            anyhow!("it is not valid YAML or JSON; look at line {line}")
        })?;
    documents.retain(|document| !document.is_null());
    ensure!(
        documents.iter().all(Value::is_object),
        "it is not a YAML or JSON mapping; check that it is the right file"
    );
    Ok(documents)
}
