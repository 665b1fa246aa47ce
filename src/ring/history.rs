//! The audit trail.

use serde::{Deserialize, Serialize};

use super::{Ring, UnixTime};
use crate::api::{
    HistoryEntry,
    reason::{Reason, clip},
};

pub const MAX_RECORDS: usize = 50;
const MAX_NOTE_LENGTH: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub at: UnixTime,
    pub action: Reason,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// Who asked for something, and why.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Requester {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl Requester {
    pub fn new(by: Option<&str>, reason: Option<&str>) -> Self {
        Self { by: by.map(|by| clip(by, MAX_NOTE_LENGTH)), reason: reason.map(|reason| clip(reason, MAX_NOTE_LENGTH)) }
    }

    /// For something that the operator does by itself, with its reason.
    pub fn cause(cause: &str) -> Self {
        Self::new(None, Some(cause))
    }

    /// The same requester, with `cause` as the reason if they gave none.
    pub fn or_cause(&self, cause: &str) -> Self {
        Self::new(self.by.as_deref(), self.reason.as_deref().or(Some(cause)))
    }

    pub fn record(self, at: UnixTime, action: Reason, kid: Option<&str>) -> Record {
        Record { at, action, kid: kid.map(str::to_owned), by: self.by, reason: self.reason }
    }
}

impl Record {
    pub fn entry(&self) -> HistoryEntry {
        let Self { at, action, kid, by, reason } = self.clone();
        HistoryEntry { at: at.into(), action: action.to_string(), kid, by, reason }
    }
}

impl Ring {
    /// Records something that happened to the ring as a whole, outside a plan.
    pub fn note(&mut self, action: Reason, cause: &str, now: UnixTime) {
        let kid = self.current.as_ref().map(|key| key.kid.clone());
        self.append_history(&[Requester::cause(cause).record(now, action, kid.as_deref())]);
    }

    pub(super) fn append_history(&mut self, records: &[Record]) {
        self.history.extend_from_slice(records);
        self.history.drain(..self.history.len().saturating_sub(MAX_RECORDS));
    }

    /// Whether the ring has a key with this kid, or its history mentions one.
    pub fn has_seen(&self, kid: &str) -> bool {
        self.find(kid).is_some() || self.history.iter().any(|record| record.kid.as_deref() == Some(kid))
    }
}
