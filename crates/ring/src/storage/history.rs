//! The audit trail.

use keywheel_api::{
    HistoryEntry,
    reason::{Reason, clip},
};
use serde::{Deserialize, Serialize};

use crate::{Ring, UnixTime};

pub const MAX_RECORDS: usize = 50;
/// A record keeps at most this many bytes of who asked, and of why.
pub const MAX_NOTE_LENGTH: usize = 256;

#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub at: UnixTime,
    pub action: Reason,
    pub kid: Option<String>,
    pub by: Option<String>,
    /// An admission policy has checked that `by` is the caller's own name.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub verified: bool,
    pub reason: Option<String>,
}

/// Who asked for something, and why.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Requester {
    pub by: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub verified: bool,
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
        let kid = self.current_kid();
        self.append_history(&[Requester::cause(cause).record(now, action, kid.as_deref())]);
    }

    /// The history, oldest first, of a ring that is no longer needed.
    pub fn into_history(self) -> Vec<Record> {
        self.history
    }

    /// Gives the oldest record another cause. In a ring that was just rebuilt, that is the record of the rebuilding.
    pub fn explain_oldest_record(&mut self, cause: String) {
        if let Some(record) = self.history.first_mut() {
            record.reason = Some(cause);
        }
    }

    /// Drops the oldest records, but never the last one, until the ring's JSON has at most `bytes`.
    pub fn shorten_history_to_fit(&mut self, bytes: usize) {
        while self.history.len() > 1 && self.to_json().expose().len() > bytes {
            self.history.remove(0);
        }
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
