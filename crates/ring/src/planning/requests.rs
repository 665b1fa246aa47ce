//! Requests made through the policy, each of which acts exactly once.
//!
//! A request is marked as handled in the same write as the keys that it changes, so a crash can neither lose the request
//! nor make it act twice.

use keywheel_api::reason::Reason;
use keywheel_keys::digest;
use serde::{Deserialize, Serialize};

use super::planner::Planner;
use crate::{UnixTime, ValidatedSpec, storage::history::Requester};

/// GitOps tools put old values of an annotation back, which must not count as new requests. So this many values of each
/// annotation are remembered.
const MAX_REMEMBERED_VALUES: usize = 50;

/// The request values that have been seen. It keeps digests, because the values themselves can be of any size.
#[serde_with::apply(
    Option => #[serde(skip_serializing_if = "Option::is_none")],
    Vec => #[serde(skip_serializing_if = "Vec::is_empty")],
    bool => #[serde(skip_serializing_if = "std::ops::Not::not")],
)]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct HandledRequests {
    trigger: Option<String>,
    rotate: Vec<String>,
    force_rotate: Vec<String>,
    request_id: Vec<String>,
    revoke_all: Vec<String>,
    /// The names of the conflicts that a person has answered.
    resolved: Vec<String>,
    /// The replicas' reports of a stranger's key for which a flush has been started.
    flushed_for: Vec<String>,
    requested_by: Option<String>,
    reason: Option<String>,
    pub(crate) suspend: bool,
    /// The policy ran before its present suspension.
    pub(crate) has_run: bool,
    pin: Option<String>,
    /// Who set the pin, until it takes effect.
    #[serde(rename = "pinCredit")]
    pub pin_requester: Option<Requester>,
    /// The fingerprint of the last value followed.
    pub followed: Option<String>,
    /// The kids that imports have given to keys, each with its key's fingerprint.
    given_kids: Vec<(String, String)>,
}

/// Which of a policy's request values had not been seen before.
struct NewValues {
    trigger: bool,
    rotate: bool,
    force_rotate: bool,
    revoke_all: bool,
    requester: Requester,
}

impl HandledRequests {
    /// Marks the policy's present values as handled. A new ring does this, since its keys are new already.
    pub fn mark_all_handled(&mut self, spec: &ValidatedSpec) {
        self.record_new_values(spec);
        (self.suspend, self.pin) = (spec.suspend, spec.pin.clone());
    }

    /// A copy for the consumer Secret's annotation, which must not show people's names or reasons.
    pub fn anonymous(&self) -> Self {
        Self { pin_requester: None, ..self.clone() }
    }

    pub fn record_resolved(&mut self, conflicts: &[String]) {
        for name in conflicts {
            insert_value(&mut self.resolved, Some(name));
        }
    }

    /// Returns whether any of these reports of a stranger's key is new.
    pub fn record_flushed_for(&mut self, reports: &[String]) -> bool {
        reports.iter().filter(|report| insert_value(&mut self.flushed_for, Some(report))).count() > 0
    }

    /// The fingerprint of the key that an import gave this kid to.
    pub fn given_to(&self, kid: &str) -> Option<&String> {
        let kid = digest([kid.as_bytes()]);
        self.given_kids.iter().find(|(given, _)| *given == kid).map(|(_, fingerprint)| fingerprint)
    }

    pub fn record_given_kid(&mut self, kid: &str, fingerprint: String) {
        self.given_kids.push((digest([kid.as_bytes()]), fingerprint));
        self.given_kids.drain(..self.given_kids.len().saturating_sub(MAX_REMEMBERED_VALUES));
    }

    fn record_new_values(&mut self, spec: &ValidatedSpec) -> NewValues {
        let announced = insert_value(&mut self.request_id, spec.request_id.as_deref());
        let fresh = |last: &mut Option<String>, value: &Option<String>| {
            let changed = replace_value(last, value.as_deref());
            if value.is_none() {
                *last = None;
            }
            value.clone().filter(|_| changed || announced)
        };
        let (by, reason) = (fresh(&mut self.requested_by, &spec.requested_by), fresh(&mut self.reason, &spec.reason));
        NewValues {
            trigger: replace_value(&mut self.trigger, spec.trigger.as_deref()),
            rotate: insert_value(&mut self.rotate, spec.rotate.as_deref()),
            revoke_all: insert_value(&mut self.revoke_all, spec.revoke_all.as_ref().map(|(value, _)| value.as_str())),
            force_rotate: insert_value(&mut self.force_rotate, spec.force_rotate.as_deref()),
            requester: Requester::new(by.as_deref(), reason.as_deref(), spec.names_are_checked),
        }
    }
}

/// Stores the digest of `value`, if there is one. Like `HashSet::insert`, it returns whether the value was new.
fn replace_value(last: &mut Option<String>, value: Option<&str>) -> bool {
    let Some(value) = value.map(|value| digest([value.as_bytes()])) else { return false };
    last.replace(value.clone()) != Some(value)
}

/// Adds the digest of `value`, if there is one. Like `HashSet::insert`, it returns whether the value was new.
fn insert_value(seen: &mut Vec<String>, value: Option<&str>) -> bool {
    let Some(value) = value.map(|value| digest([value.as_bytes()])).filter(|value| !seen.contains(value)) else {
        return false;
    };
    seen.push(value);
    seen.drain(..seen.len().saturating_sub(MAX_REMEMBERED_VALUES));
    true
}

/// A rotation that is wanted ahead of the schedule. Several requests merge into it, and one promotion answers them all.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PendingRotation {
    pub since: UnixTime,
    /// Who asked first, or who forced it. Absent if only the algorithm changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asked: Option<Requester>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub forced: bool,
    /// The Current key is not of the kind that the spec names.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub migration: bool,
}

impl PendingRotation {
    fn new(since: UnixTime) -> Self {
        Self { since, asked: None, forced: false, migration: false }
    }

    pub fn with_migration(pending: Option<Self>, migration: bool, now: UnixTime) -> Option<Self> {
        let request = Self { migration, ..pending.unwrap_or_else(|| Self::new(now)) };
        (migration || request.asked.is_some()).then_some(request)
    }

    pub fn anonymous(&self) -> Self {
        Self { asked: self.asked.as_ref().map(|_| Requester::default()), ..self.clone() }
    }
}

impl crate::Ring {
    /// Whether a person has answered the conflict of this name.
    pub fn has_resolved(&self, conflict: &str) -> bool {
        self.handled.resolved.contains(&digest([conflict.as_bytes()]))
    }

    /// Whether `spec` has a request to revoke every key that this ring has not acted on.
    pub fn has_new_revoke_all(&self, spec: &ValidatedSpec) -> bool {
        spec.revoke_all
            .as_ref()
            .is_some_and(|(value, _)| !self.handled.revoke_all.contains(&digest([value.as_bytes()])))
    }
}

impl Planner<'_> {
    pub fn record_requests(&mut self) {
        let spec = self.spec;
        let new = self.ring.handled.record_new_values(spec);
        self.requester = new.requester;
        if new.revoke_all {
            self.revoke_all(spec.revoke_all.as_ref().and_then(|(_, at)| *at));
        }
        if new.force_rotate {
            self.request_rotation("forced", true);
        } else if new.rotate {
            self.request_rotation("requested", false);
        } else if new.trigger {
            self.request_rotation("rotation.trigger changed", false);
        }

        let handled = &mut self.ring.handled;
        let was_suspended = std::mem::replace(&mut handled.suspend, spec.suspend);
        handled.has_run = spec.suspend && (handled.has_run || !was_suspended);
        let old_pin = std::mem::replace(&mut handled.pin, spec.pin.clone());
        if old_pin != spec.pin {
            handled.pin_requester = spec.pin.as_ref().map(|_| self.requester.clone());
        }
        let kid = self.ring.current_kid();
        if spec.suspend && !was_suspended {
            self.record(Reason::Suspended, kid.as_deref(), self.requester.clone());
        } else if (was_suspended && !spec.suspend) || (old_pin.is_some() && spec.pin.is_none()) {
            self.record(Reason::Resumed, kid.as_deref(), self.requester.clone());
        }
    }

    pub fn request_rotation(&mut self, cause: &str, forced: bool) {
        let requester = self.requester.or_cause(cause);
        let request = self.ring.pending.get_or_insert_with(|| PendingRotation::new(self.now));
        if forced || request.asked.is_none() {
            request.asked = Some(requester.clone());
        }
        request.forced |= forced;
        self.unanswered_request = Some(requester);
    }

    /// Adds a request to the history, unless a promotion in this plan has already answered it.
    pub fn record_unanswered_request(&mut self) {
        if let Some(requester) = self.unanswered_request.take() {
            let kid = self.ring.current_kid();
            self.record(Reason::RotationRequested, kid.as_deref(), requester);
        }
    }
}
