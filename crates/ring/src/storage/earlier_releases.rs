//! Reads what earlier releases stored. Nothing is written in their ways.
//!
//! Version 1 of the format is version 2 with fewer fields, so defaults are all that it needs. Those that matter are a
//! ring with no `identity` or `claims`, and the entry formats `Jwk` and `Jwks`. The rest is here.

use keywheel_api::reason::Reason;
use keywheel_keys::{Material, SecretBytes};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::format::LATEST_VERSION;
use crate::{Record, Ring};

/// 0.2.0 stored what happened to one kid as if it had happened to the key, and marked the record as `kidOnly`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct MarkedRecord {
    #[serde(flatten)]
    record: Record,
    #[serde(default)]
    kid_only: bool,
}

pub(crate) fn read_history<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Record>, D::Error> {
    let unmark = |MarkedRecord { record, kid_only }| {
        let action = match record.action {
            Reason::KeyStaged if kid_only => Reason::KidStaged,
            Reason::KeyRotated if kid_only => Reason::KeyRenamed,
            Reason::KeyPruned if kid_only => Reason::KidDropped,
            action => action,
        };
        Record { action, ..record }
    };
    Ok(Vec::deserialize(deserializer)?.into_iter().map(unmark).collect())
}

/// Whether `found` is the ring in `wanted`, and nothing more, as an earlier release wrote it. An output that has such
/// bytes keeps them, so that an upgrade changes no entry.
pub fn is_earlier_form_of(found: &SecretBytes, wanted: &SecretBytes) -> bool {
    let parse = |bytes: &SecretBytes| serde_json::from_slice::<Value>(bytes.expose()).ok();
    let upgraded = || {
        let mut ring = parse(found)?;
        let history = read_history(ring.get("history")?).ok()?;
        let version = ring.get("version")?.as_u64()?;
        let has_marks = ring["history"].as_array()?.iter().any(|record| record["kidOnly"] == true);
        (ring["version"], ring["history"]) = (json!(LATEST_VERSION), json!(history));
        (version == 1 || (version == 2 && has_marks)).then_some(ring)
    };
    found != wanted && upgraded().is_some_and(|ring| Some(ring) == parse(wanted))
}

impl Ring {
    /// A ring that was stored before `has_run` was recorded has only its history to show that it was suspended after it ran.
    pub(crate) fn history_shows_a_run(&self) -> bool {
        self.history.iter().any(|record| record.action == Reason::Suspended)
    }

    /// Whether the ring has these very bytes as an HMAC key. The first release took more kinds of text for one, and
    /// reading that text in another way now would change the keys at an upgrade.
    pub(crate) fn took_as_hmac_text(&self, bytes: &SecretBytes) -> bool {
        let key = Material::Hmac(bytes.clone());
        self.find_by_material(&key).is_some() || self.handled.followed == Some(key.fingerprint())
    }
}
