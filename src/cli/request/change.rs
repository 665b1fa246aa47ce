//! Turns a user's request into a patch for one version of a policy, or into an error that says why the operator would
//! not act on the request.

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use keywheel_api::{
    Duration, JwtSecretPolicy, JwtSecretPolicyStatus, KeyState, KeyStatus, Revoke,
    names::{IMPORTED_KID_PREFIX, annotation, condition},
    validate::MAX_REVOCATIONS,
};
use keywheel_ring::UnixTime;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::Request;
use crate::cli::{
    policy::{is_observed, refuse_replica, status_of},
    screen::inline,
    timeline::accepted,
};

/// Once `spec.revoke` has more entries than this, those for keys that are destroyed for good are removed.
const PRUNE_THRESHOLD: usize = MAX_REVOCATIONS * 9 / 10;
const MAX_KIDS_SHOWN: usize = 10;

/// The edit of a policy that carries out a [`Request`].
pub struct PolicyEdit {
    /// A merge patch of the spec.
    pub spec: Value,
    /// The annotation that triggers the request when it gets a new value, if the request needs one.
    pub annotation: Option<&'static str>,
    pub goal: Goal,
    /// True if pods should get the change at once, instead of at their kubelet's next sync.
    pub urgent: bool,
    /// The request in words, as an imperative such as "rotate now".
    pub summary: String,
    pub warnings: Vec<String>,
}

/// What the policy's status must show for a request to count as done, besides that the operator has seen it.
#[derive(Default)]
pub struct Goal {
    pub rotation: bool,
    pub signer: Option<String>,
    pub revoked: Vec<String>,
    /// For `--all`: the value of the annotation that has the operator revoke every key, including any that the status
    /// does not show yet.
    pub revoke_all: Option<String>,
    /// When the `revoked` keys stop being accepted, or `None` if they stop at once.
    pub deadline: Option<UnixTime>,
    /// True if the operator does not carry out this request while the policy is Stalled.
    pub needs_health: bool,
}

impl Request {
    pub fn change(&self, policy: &JwtSecretPolicy) -> Result<PolicyEdit> {
        refuse_replica(policy)?;
        let builder = ChangeBuilder { name: policy.name_any(), status: status_of(policy), policy };
        match self {
            Self::Rotate { force, grace, .. } => builder.rotate(*force, grace.as_ref()),
            Self::Revoke { all: true, grace, .. } => builder.revoke(None, grace.as_ref()),
            Self::Revoke { kids, grace, .. } => builder.revoke(Some(kids), grace.as_ref()),
            Self::Rollback { kid, .. } => builder.roll_back(kid.as_deref()),
            Self::Suspend(_) => Ok(PolicyEdit::new(json!({"suspend": true}), "suspend rotation".into())),
            Self::Resume(_) => Ok(PolicyEdit::new(json!({"suspend": false, "pin": null}), "resume rotation".into())),
        }
    }
}

impl PolicyEdit {
    fn new(spec: Value, summary: String) -> Self {
        Self { spec, annotation: None, goal: Goal::default(), urgent: false, summary, warnings: Vec::new() }
    }
}

/// Lists kids for a message. The first few are named, and the rest are counted.
pub fn list_kids<'a>(kids: impl IntoIterator<Item = &'a String>) -> String {
    let kids: Vec<String> = kids.into_iter().map(inline).collect();
    match kids.split_at_checked(MAX_KIDS_SHOWN) {
        Some((named, rest @ [_, ..])) => format!("{} and {} more", named.join(", "), rest.len()),
        _ => kids.join(", "),
    }
}

struct ChangeBuilder<'a> {
    name: String,
    policy: &'a JwtSecretPolicy,
    status: JwtSecretPolicyStatus,
}

impl ChangeBuilder<'_> {
    /// Refuses a policy that has no keys yet. The operator treats a request that is already there when it creates the
    /// keys as handled, so the request would be lost.
    fn require_keys(&self) -> Result<()> {
        let name = &self.name;
        ensure!(!self.status.history.is_empty(), "{name} has no keys yet, and `keywheel status {name}` says why");
        Ok(())
    }

    fn rotate(&self, force: bool, grace: Option<&Duration>) -> Result<PolicyEdit> {
        let (name, spec) = (&self.name, &self.policy.spec);
        self.require_keys()?;
        if let Some(kid) = &spec.pin {
            bail!("{name} is pinned to {}, so it does not rotate; run `keywheel resume {name}` first", inline(kid));
        }
        let follows = spec.import.as_ref().filter(|import| import.follow && self.status.next_kid.is_none());
        if let Some(import) = follows {
            bail!("{name} follows keys made elsewhere; put a new one in the Secret {}", import.secret_name);
        }
        // A suspended or Stalled policy stops only an ordinary rotation. `--grace` revokes the Current key, and the
        // operator replaces a revoked key even then.
        let ordinary = !force && grace.is_none();
        if ordinary && spec.suspend {
            bail!("{name} is suspended, so it does not rotate; run `keywheel resume {name}` first, or pass --force");
        }
        if ordinary
            && is_observed(self.policy)
            && let Some(stalled) = self.status.condition(condition::STALLED)
        {
            bail!("{name} is Stalled, so it does not rotate; mend this, or pass --force: {}", stalled.message);
        }

        let summary = if force { "rotate now" } else { "rotate as soon as that is safe" };
        let mut change = PolicyEdit::new(json!({}), summary.into());
        if grace.is_some() {
            change = self.revocation(self.status.current_kid.iter().cloned().collect(), grace)?;
            change.summary = format!("{summary}, and {}", change.summary);
        }
        change.annotation = Some(if force { annotation::FORCE_ROTATE } else { annotation::ROTATE });
        (change.goal.rotation, change.goal.needs_health) = (true, ordinary);
        change.urgent |= force;
        Ok(change)
    }

    /// Revokes `kids`, or every key if `kids` is `None`.
    fn revoke(&self, kids: Option<&[String]>, grace: Option<&Duration>) -> Result<PolicyEdit> {
        self.require_keys()?;
        let ring_kids = || self.status.keys.iter().map(|key| &key.kid);
        let known = |kid: &String| {
            self.status.key_named(kid).is_some()
                || self.status.history.iter().any(|entry| entry.kid.as_ref() == Some(kid))
                // A conflict's message names the keys that are in an output and not in the ring.
                || self.status.condition(condition::STALLED).is_some_and(|it| it.message.split([':', ',', '\n']).any(|word| word == kid))
        };
        if let Some(kid) = kids.into_iter().flatten().find(|kid| !known(kid)) {
            bail!("{} has no key {kid:?}, so nothing was revoked; its keys are {}", self.name, list_kids(ring_kids()));
        }
        let is_all = kids.is_none();
        let mut kids: Vec<String> = kids.map_or_else(|| ring_kids().cloned().collect(), <[_]>::to_vec);
        kids.sort();
        kids.dedup();
        ensure!(!kids.is_empty(), "{} has no key left to revoke", self.name);
        let mut change = self.revocation(kids, grace)?;
        let deadline = change.goal.deadline.map(|at| format!(" {at}")).unwrap_or_default();
        change.goal.revoke_all = is_all.then(|| format!("{}{deadline}", keywheel_plumbing::random_id()));
        Ok(change)
    }

    fn revocation(&self, kids: Vec<String>, grace: Option<&Duration>) -> Result<PolicyEdit> {
        let (name, spec) = (&self.name, &self.policy.spec);
        let grace = grace.map(Duration::seconds).filter(|seconds| *seconds > 0);
        let deadline = grace.map(|seconds| UnixTime::from(Timestamp::now()) + seconds);
        let when = deadline.map_or("now".into(), |at| format!("at {at}"));
        let patch = json!({"revoke": self.revoke_list(&kids, deadline)?});
        let mut change = PolicyEdit::new(patch, format!("revoke {} {when}", list_kids(&kids)));
        let kids = self.with_other_kids(kids);

        if accepted(&self.status).any(|key| key.algorithm.is_hmac() && !kids.contains(&key.kid)) {
            change.warnings.push(format!(
                "the Secret holds every accepted HMAC key, the Next one included, and each of them can sign. If the \
                 Secret or a pod leaked, run `keywheel revoke {name} --all`"
            ));
        }
        if spec.pin.as_ref().is_some_and(|kid| kids.contains(kid)) {
            change.spec["pin"] = Value::Null;
            change.warnings.push("the pinned key is revoked, so spec.pin is removed and the schedule resumes".into());
        }
        let gone = |kid: &Option<String>| kid.as_ref().is_none_or(|kid| kids.contains(kid));
        let follows = spec.import.as_ref().is_some_and(|import| import.follow);
        if follows && gone(&self.status.current_kid) && gone(&self.status.next_kid) {
            change.warnings.push("no key will be left to sign with until spec.import.current has a new one".into());
        }
        change.urgent = deadline.is_none();
        change.goal = Goal { revoked: kids, deadline, ..Goal::default() };
        Ok(change)
    }

    /// Adds the other kids of each key, since the operator revokes a key under all of them.
    fn with_other_kids(&self, mut kids: Vec<String>) -> Vec<String> {
        let keys: Vec<_> = kids.iter().filter_map(|kid| self.status.key_named(kid)).collect();
        kids.extend(keys.into_iter().flat_map(|key| key.kids().cloned()));
        kids.sort();
        kids.dedup();
        kids
    }

    /// Returns `spec.revoke` with `kids` added. If a kid is already listed, its time can only move earlier.
    fn revoke_list(&self, kids: &[String], deadline: Option<UnixTime>) -> Result<Vec<Revoke>> {
        let mut list = self.policy.spec.revoke.clone();
        for kid in kids {
            let at = deadline.map(Into::into);
            match list.iter_mut().find(|entry| entry.kid == *kid) {
                // A revocation with no time takes effect at once, which is earlier than any time.
                Some(entry) => entry.at = entry.at.take().zip(at).map(|(old, new)| old.min(new)),
                None => list.push(Revoke { kid: kid.clone(), at }),
            }
        }
        let excess = list.len().saturating_sub(PRUNE_THRESHOLD);
        let is_prunable = |entry: &mut Revoke| !kids.contains(&entry.kid) && self.is_destroyed_for_good(&entry.kid);
        list.extract_if(.., is_prunable).take(excess).for_each(drop);
        ensure!(
            list.len() <= MAX_REVOCATIONS,
            "spec.revoke would have over {MAX_REVOCATIONS} entries; remove those of keys that are long gone"
        );
        Ok(list)
    }

    /// Whether a revoked key can never come back, so that its entry in `spec.revoke` may be removed. An imported key
    /// can come back, because a rebuilt cluster would import it again.
    fn is_destroyed_for_good(&self, kid: &str) -> bool {
        let import = self.policy.spec.import.iter().flat_map(|it| [Some(&it.current), it.previous.as_ref()]).flatten();
        let imported =
            kid.starts_with(IMPORTED_KID_PREFIX) || import.filter_map(|it| it.kid.as_deref()).any(|it| it == kid);
        !imported && self.status.key_named(kid).is_none()
    }

    fn roll_back(&self, kid: Option<&str>) -> Result<PolicyEdit> {
        let (name, spec) = (&self.name, &self.policy.spec);
        self.require_keys()?;
        ensure!(
            !spec.suspend,
            "{name} is suspended, and a rollback waits while it is; run `keywheel resume {name}` first"
        );
        if let (None, Some(pinned)) = (kid, &spec.pin) {
            // Without this check, a second `rollback` would return to the key that the first one rolled away from.
            bail!("{name} is already pinned to {}; name a key to pin another", inline(pinned));
        }
        let is_revoked = |key: &KeyStatus| spec.revoke.iter().any(|entry| key.kids().any(|kid| *kid == entry.kid));
        let usable = || accepted(&self.status).filter(|key| !is_revoked(key));
        let key = match kid {
            Some(kid) => usable().find(|key| key.kids().any(|own| own == kid)).with_context(|| {
                let kids = list_kids(usable().map(|key| &key.kid));
                format!("the key {kid:?} is unknown, expired or revoked; those that {name} can sign with are {kids}")
            })?,
            None => usable().find(|key| key.state == KeyState::Retired).with_context(|| {
                format!("{name} has no Retired key to go back to; `keywheel rotate {name}` goes forward")
            })?,
        };
        let summary = format!("sign with {}, and rotate no further until `keywheel resume {name}`", inline(&key.kid));
        let goal = Goal { signer: Some(key.kid.clone()), ..Goal::default() };
        Ok(PolicyEdit { goal, ..PolicyEdit::new(json!({"pin": key.kid}), summary) })
    }
}
