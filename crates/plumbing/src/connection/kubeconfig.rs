//! Reads kubeconfig files, and merges them as kubectl does: the first file that defines a name has all of that entry.
//!
//! As in kubectl, a field that is null or empty is the same as one that is absent. Only the entries in use are checked.

use std::{
    collections::HashMap,
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use serde_saphyr::{DuplicateKeyPolicy, Options};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Context {
    pub cluster: String,
    pub user: String,
    pub namespace: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Cluster {
    pub server: String,
    pub proxy_url: String,
    pub tls_server_name: String,
    pub insecure_skip_tls_verify: bool,
    pub certificate_authority: String,
    pub certificate_authority_data: String,
    pub disable_compression: bool,
    pub extensions: Vec<Value>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct User {
    pub token: String,
    #[serde(rename = "tokenFile")]
    pub token_file: String,
    pub username: String,
    pub password: String,
    pub client_certificate: String,
    pub client_certificate_data: String,
    pub client_key: String,
    pub client_key_data: String,
    pub r#as: String,
    pub as_uid: String,
    pub as_groups: Vec<String>,
    pub as_user_extra: HashMap<String, Vec<String>>,
    pub auth_provider: Option<AuthProvider>,
    pub exec: Option<Exec>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct AuthProvider {
    pub name: String,
    pub config: HashMap<String, String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Exec {
    pub api_version: String,
    pub command: String,
    pub args: Vec<String>,
    pub env: Vec<Variable>,
    pub install_hint: String,
    pub interactive_mode: String,
    pub provide_cluster_info: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Variable {
    pub name: String,
    pub value: String,
}

/// A context, a cluster or a user, with the file that defines it.
pub struct Entry<T> {
    pub kind: &'static str,
    pub name: String,
    pub file: PathBuf,
    pub fields: T,
}

impl<T> Entry<T> {
    /// A path in this entry is relative to its own file.
    pub fn resolve(&self, path: &str) -> PathBuf {
        self.file.parent().unwrap_or(&self.file).join(path)
    }

    /// The bytes of a pair of fields such as `client-key`, which is a path, and `client-key-data`, which is base64.
    pub fn bytes(&self, field: &str, path: &str, data: &str) -> Result<Option<Vec<u8>>> {
        file_or_data(field, (!path.is_empty()).then(|| self.resolve(path)), data)
    }
}

pub fn file_or_data(field: &str, path: Option<PathBuf>, data: &str) -> Result<Option<Vec<u8>>> {
    if !data.is_empty() {
        let bytes = BASE64_STANDARD.decode(data.split_whitespace().collect::<String>()).ok();
        return bytes.map(Some).with_context(|| format!("its {field}-data is not base64; encode the whole PEM file"));
    }
    path.map(std::fs::read).transpose().map_err(|error| {
        anyhow!("cannot read the file that its {field} names: {error}; correct the path, or use {field}-data")
    })
}

impl<T> fmt::Display for Entry<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the {} {:?} of {}", self.kind, self.name, self.file.display())
    }
}

/// The documents of every file, in order of precedence.
#[derive(Default)]
pub struct Kubeconfig(Vec<(PathBuf, Value)>);

impl Kubeconfig {
    pub fn add(&mut self, path: &Path, bytes: &[u8]) -> Result<()> {
        let documents = documents(bytes).with_context(|| format!("cannot read the kubeconfig {}", path.display()))?;
        let path = std::path::absolute(path)?;
        self.0.extend(documents.into_iter().map(|document| (path.clone(), document)));
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn current_context(&self) -> Option<&str> {
        self.0.iter().filter_map(|(_, document)| document["current-context"].as_str()).find(|name| !name.is_empty())
    }

    /// The entry of this kind, which is `context`, `cluster` or `user`.
    pub fn find<T: DeserializeOwned>(&self, kind: &'static str, name: &str) -> Result<Option<Entry<T>>> {
        let found = self.0.iter().find_map(|(file, document)| {
            let item = document[format!("{kind}s")].as_array()?.iter().find(|item| has_name(item, name))?;
            Some((file, without_nulls(&item[kind])))
        });
        let Some((file, fields)) = found else { return Ok(None) };
        let fields = if fields.is_null() { json!({}) } else { fields };
        let (name, file) = (name.to_owned(), file.clone());
        if let Ok(fields) = T::deserialize(&fields) {
            return Ok(Some(Entry { kind, name, file, fields }));
        }
        // The parser's message quotes the value, so the field is found by trying each alone.
        let mut members = fields.as_object().into_iter().flatten();
        let wrong = members.find(|(field, value)| T::deserialize(json!({*field: value})).is_err());
        let (entry, field) = (Entry { kind, name, file, fields: () }, wrong.map_or(kind, |(field, _)| field));
        Err(anyhow!("cannot use {entry}: its field {field} has the wrong type; check its form, and put text in quotes"))
    }
}

pub fn has_name(item: &Value, name: &str) -> bool {
    item["name"].as_str().unwrap_or_default() == name
}

fn without_nulls(value: &Value) -> Value {
    match value {
        Value::Object(members) => {
            let present = members.iter().filter(|(_, member)| !member.is_null());
            Value::Object(present.map(|(name, member)| (name.clone(), without_nulls(member))).collect())
        }
        Value::Array(items) => items.iter().map(without_nulls).collect(),
        other => other.clone(),
    }
}

/// Parses JSON or YAML, in UTF-8 or, after a byte-order mark, UTF-16. Each document is a mapping.
pub fn documents(bytes: &[u8]) -> Result<Vec<Value>> {
    let (text, _, malformed) = encoding_rs::UTF_8.decode(bytes);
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
