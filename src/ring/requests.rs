//! Requests made through the policy, each of which acts exactly once.
//!
//! What has been handled is stored with the keys, so a crash cannot part a request from its effect.

use serde::{Deserialize, Serialize};

use super::{UnixTime, ValidatedSpec, history::Requester, plan::Planner};
use crate::{api::reason::Reason, jose::digest};

/// GitOps tools put old values back, so this many of each annotation are remembered.
const MAX_REMEMBERED_VALUES: usize = 50;

/// Digests of the values that have been seen. The values themselves can be of any size.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct HandledRequests {
    #[serde(skip_serializing_if = "Option::is_none")]
    trigger: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    rotate: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    force_rotate: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    request_id: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    requested_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    suspend: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pin: Option<String>,
    /// Who set the pin, until it takes effect.
    #[serde(rename = "pinCredit", skip_serializing_if = "Option::is_none")]
    pub pin_requester: Option<Requester>,
    /// The fingerprint of the last value followed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub followed: Option<String>,
    /// The kids that imports have given to keys, each with its key's fingerprint.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    given_kids: Vec<(String, String)>,
}

/// Which values a policy has that were not handled before.
struct News {
    trigger: bool,
    rotate: bool,
    force_rotate: bool,
    requester: Requester,
}

impl HandledRequests {
    /// Counts the present values as handled, as for a new ring.
    pub fn accept_all(&mut self, spec: &ValidatedSpec) {
        self.take_in(spec);
        (self.suspend, self.pin) = (spec.suspend, spec.pin.clone());
    }

    /// What the consumer Secret carries of this: no names or reasons.
    pub fn anonymous(&self) -> Self {
        Self { pin_requester: None, ..self.clone() }
    }

    /// The fingerprint of the key that an import gave this kid to.
    pub fn given_to(&self, kid: &str) -> Option<&String> {
        let kid = digest([kid.as_bytes()]);
        self.given_kids.iter().find(|(given, _)| *given == kid).map(|(_, fingerprint)| fingerprint)
    }

    pub fn note_given(&mut self, kid: &str, fingerprint: String) {
        self.given_kids.push((digest([kid.as_bytes()]), fingerprint));
        self.given_kids.drain(..self.given_kids.len().saturating_sub(MAX_REMEMBERED_VALUES));
    }

    fn take_in(&mut self, spec: &ValidatedSpec) -> News {
        let announced = is_unseen(&mut self.request_id, spec.request_id.as_deref());
        let fresh = |last: &mut Option<String>, value: &Option<String>| {
            let changed = has_changed(last, value.as_deref());
            if value.is_none() {
                *last = None;
            }
            value.clone().filter(|_| changed || announced)
        };
        let (by, reason) = (fresh(&mut self.requested_by, &spec.requested_by), fresh(&mut self.reason, &spec.reason));
        News {
            trigger: has_changed(&mut self.trigger, spec.trigger.as_deref()),
            rotate: is_unseen(&mut self.rotate, spec.rotate.as_deref()),
            force_rotate: is_unseen(&mut self.force_rotate, spec.force_rotate.as_deref()),
            requester: Requester::new(by.as_deref(), reason.as_deref()),
        }
    }
}

fn has_changed(last: &mut Option<String>, value: Option<&str>) -> bool {
    let Some(value) = value.map(|value| digest([value.as_bytes()])) else { return false };
    last.replace(value.clone()) != Some(value)
}

fn is_unseen(seen: &mut Vec<String>, value: Option<&str>) -> bool {
    let Some(value) = value.map(|value| digest([value.as_bytes()])).filter(|value| !seen.contains(value)) else {
        return false;
    };
    seen.push(value);
    seen.drain(..seen.len().saturating_sub(MAX_REMEMBERED_VALUES));
    true
}

/// Every reason to rotate ahead of the schedule, merged. One promotion answers them all.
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

    pub fn requester(&self) -> Requester {
        self.asked.clone().unwrap_or_else(|| Requester::cause("the algorithm or key size changed"))
    }
}

impl Planner<'_> {
    pub fn note_requests(&mut self) {
        let spec = self.spec;
        let news = self.ring.handled.take_in(spec);
        self.requester = news.requester;
        if news.force_rotate {
            self.ask("forced", true);
        } else if news.rotate {
            self.ask("requested", false);
        } else if news.trigger {
            self.ask("rotation.trigger changed", false);
        }

        let handled = &mut self.ring.handled;
        let was_suspended = std::mem::replace(&mut handled.suspend, spec.suspend);
        let old_pin = std::mem::replace(&mut handled.pin, spec.pin.clone());
        if old_pin != spec.pin {
            handled.pin_requester = spec.pin.as_ref().map(|_| self.requester.clone());
        }
        let kid = self.ring.current.as_ref().map(|key| key.kid.clone());
        if spec.suspend && !was_suspended {
            self.record(Reason::Suspended, kid.as_deref(), self.requester.clone());
        } else if (was_suspended && !spec.suspend) || (old_pin.is_some() && spec.pin.is_none()) {
            self.record(Reason::Resumed, kid.as_deref(), self.requester.clone());
        }
    }

    pub fn ask(&mut self, cause: &str, forced: bool) {
        let requester = self.requester.or_cause(cause);
        let request = self.ring.pending.get_or_insert_with(|| PendingRotation::new(self.now));
        if forced || request.asked.is_none() {
            request.asked = Some(requester.clone());
        }
        request.forced |= forced;
        self.requested = Some(requester);
    }

    /// Puts a request in the history if no promotion has done so.
    pub fn record_request(&mut self) {
        if let Some(requester) = self.requested.take() {
            let kid = self.ring.current.as_ref().map(|key| key.kid.clone());
            self.record(Reason::RotationRequested, kid.as_deref(), requester);
        }
    }
}
