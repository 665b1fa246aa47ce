//! The audit trail.

use keywheel_api::{
    HistoryEntry,
    reason::{Reason, clip},
};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Ring, UnixTime};

pub const MAX_RECORDS: usize = 50;
/// A record keeps at most this many bytes of who asked, and of why.
pub const MAX_NOTE_LENGTH: usize = 256;

/// The reasons that the first release does not know, each with the one that it is stored as. That release can then open a
/// ring whose keys were renamed some time ago.
const STORED_AS: [(Reason, Reason); 3] = [
    (Reason::KidStaged, Reason::KeyStaged),
    (Reason::KeyRenamed, Reason::KeyRotated),
    (Reason::KidDropped, Reason::KeyPruned),
];

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Record {
    pub at: UnixTime,
    pub action: Reason,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by: Option<String>,
    /// An admission policy has checked that `by` is the caller's own name.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub verified: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// How a record is written in the ring's JSON.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredRecord<Text> {
    at: UnixTime,
    action: Reason,
    #[serde(skip_serializing_if = "Option::is_none")]
    kid: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    by: Option<Text>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    verified: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<Text>,
    /// The action happened to one kid, and not to its key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    kid_only: bool,
}

pub(crate) fn serialize<S: Serializer>(history: &[Record], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(history.iter().map(|Record { at, action, kid, by, verified, reason }| {
        let stored = STORED_AS.iter().find(|(real, _)| real == action).map(|(_, stored)| *stored);
        let [kid, by, reason] = [kid, by, reason].map(Option::as_ref);
        let (action, kid_only) = (stored.unwrap_or(*action), stored.is_some());
        StoredRecord { at: *at, action, kid, by, verified: *verified, reason, kid_only }
    }))
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Record>, D::Error> {
    let record = |StoredRecord { at, action, kid, by, verified, reason, kid_only }| {
        let real = STORED_AS.iter().find(|(_, stored)| kid_only && *stored == action).map(|(real, _)| *real);
        Record { at, action: real.unwrap_or(action), kid, by, verified, reason }
    };
    Ok(Vec::deserialize(deserializer)?.into_iter().map(record).collect())
}

/// Who asked for something, and why.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Requester {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub verified: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl Requester {
    /// `names_are_checked` says that the API server lets people give no name but their own.
    pub fn new(by: Option<&str>, reason: Option<&str>, names_are_checked: bool) -> Self {
        let [by, reason] = [by, reason].map(|text| Some(clip(text?, MAX_NOTE_LENGTH)));
        Self { verified: names_are_checked && by.is_some(), by, reason }
    }

    /// For something that the operator does by itself, with its reason.
    pub fn cause(cause: &str) -> Self {
        Self::default().or_cause(cause)
    }

    /// The same requester, with `cause` as the reason if they gave none.
    pub fn or_cause(&self, cause: &str) -> Self {
        Self::new(self.by.as_deref(), self.reason.as_deref().or(Some(cause)), self.verified)
    }

    pub fn record(self, at: UnixTime, action: Reason, kid: Option<&str>) -> Record {
        Record { at, action, kid: kid.map(str::to_owned), by: self.by, verified: self.verified, reason: self.reason }
    }
}

impl Record {
    pub fn entry(&self) -> HistoryEntry {
        let Self { at, action, kid, by, verified, reason } = self.clone();
        HistoryEntry { at: at.into(), action: action.to_string(), kid, by, verified, reason }
    }
}

impl Ring {
    /// Records something that happened to the ring as a whole, outside a plan.
    pub fn note(&mut self, action: Reason, cause: &str, now: UnixTime) {
        let kid = self.current.as_ref().map(|key| key.kid.clone());
        self.append_history(&[Requester::cause(cause).record(now, action, kid.as_deref())]);
    }

    pub(crate) fn append_history(&mut self, records: &[Record]) {
        self.history.extend_from_slice(records);
        self.history.drain(..self.history.len().saturating_sub(MAX_RECORDS));
    }

    /// Whether the ring has a key that has or had this kid, or its history mentions one.
    pub fn has_seen(&self, kid: &str) -> bool {
        self.key_named(kid).is_some() || self.history.iter().any(|record| record.kid.as_deref() == Some(kid))
    }

    /// Whether the ring has seen this kid, or has a revocation of it. A revocation outlasts the history.
    pub fn knows(&self, kid: &str) -> bool {
        self.has_seen(kid) || self.revoked_at(kid).is_some()
    }
}
