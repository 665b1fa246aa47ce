//! What the ring remembers about its outputs' past, so that the engine can tell what a pod read when it started.
//!
//! The history says which keys the ring had at each time, and the outputs normally had the same. These are the exceptions.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{Slots, UnixTime};

/// A time during which an output may not have had what the history says.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gap {
    pub kind: GapKind,
    /// The output, as `kind/namespace/name`. It is absent if the gap is in all of them.
    pub output: Option<String>,
    /// Absent if the start is unknown.
    pub from: Option<UnixTime>,
    /// Absent until the output is right again.
    pub until: Option<UnixTime>,
    /// A restart that was decided at this time or later was carried out after the gap had ended.
    pub noticed: Timestamp,
}

impl Gap {
    /// Whether it overlaps a read of `output` between these two seconds.
    pub fn covers(&self, output: &str, (first, last): (UnixTime, UnixTime)) -> bool {
        self.output.as_deref().is_none_or(|own| own == output)
            && self.from <= Some(last)
            && self.until.is_none_or(|until| first <= until)
    }

    /// Makes it cover `other` too. Both must have ended.
    pub fn widen(&mut self, other: &Self) {
        self.output.take_if(|output| other.output.as_ref() != Some(output));
        (self.from, self.until) = (self.from.min(other.from), self.until.max(other.until));
        self.noticed = self.noticed.max(other.noticed);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum GapKind {
    /// The output still had what it had before the gap, because a write was late.
    Late,
    /// The output could have had anything, because somebody had edited or restored it.
    Damaged,
    /// The history of that time was lost with the ring.
    Forgotten,
}

/// What an entry showed until its template was removed or edited, or the entry was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct FormerEntry {
    pub slots: Slots,
    pub until: UnixTime,
}

/// The repair of an output that has only public keys, and that seemed to be newer than the ring.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PutBack {
    /// The output, as messages name it.
    pub output: String,
    /// The first few of the accepted kids that it lacked.
    pub kids: Vec<String>,
    /// How many kids it had that the ring has never had.
    pub unknown: usize,
    pub at: UnixTime,
}
