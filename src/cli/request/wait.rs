//! Waits for a request to be carried out, by polling the policy's status.
//!
//! The operator's status write succeeds only if the policy is still at the version that the operator read. So any
//! status that is written after a request's patch takes that request into account.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use keywheel_api::{HistoryEntry, JwtSecretPolicy, JwtSecretPolicyStatus, KeyState, names::condition, reason::Reason};
use keywheel_engine::PODS_UNAVAILABLE;

use super::{
    Target,
    change::{Goal, list_kids},
    proof::Holders,
    refresh::refresh,
    safeguard::Safeguard,
};
use crate::cli::{
    cluster::{Cluster, refused},
    policy::{NO_OPERATOR, Patience, has_observed, status_of},
    screen::{inline, note, or_dash, say},
};

/// How many seconds an urgent request is followed without `--wait`.
const URGENT_WAIT_SECONDS: u32 = 30;
/// How long to wait before suggesting that the operator is not running. One that is running answers much sooner.
const NO_OPERATOR_WARNING_DELAY: Duration = Duration::from_secs(10);

const VERIFIERS_LAG: &str = "note: verifiers that fetch the published keys accept a revoked one until their cache ends, or \
    if it never does, until they meet an unknown kid. publish.flushCaches gives them one within twice propagationDelay";

/// How far a rotation that was asked for has come.
#[derive(Clone, Copy, PartialEq)]
enum RotationProgress {
    Unseen,
    Pending,
    Done,
}

pub struct Waiter<'a> {
    /// With its `--wait`, a revocation is done only once no pod holds its keys, rather than once no output does.
    target: &'a Target,
    goal: &'a Goal,
    /// The policy at the moment that the request's patch was applied.
    patched: &'a JwtSecretPolicy,
    by: Option<String>,
    /// The status from the latest poll.
    status: JwtSecretPolicyStatus,
    rotation: RotationProgress,
    holders: Holders,
    safeguard: Option<Safeguard>,
}

impl<'a> Waiter<'a> {
    pub fn new(
        target: &'a Target,
        goal: &'a Goal,
        patched: &'a JwtSecretPolicy,
        by: Option<String>,
        safeguard: Option<Safeguard>,
    ) -> Self {
        let (status, rotation) = (status_of(patched), RotationProgress::Unseen);
        Self { target, goal, patched, by, status, rotation, holders: Holders::default(), safeguard }
    }

    /// Returns once the goal is met and delivered, or fails at the timeout. If the request is `urgent`, this also
    /// refreshes the pods that mount the keys.
    pub async fn wait(mut self, cluster: &Cluster, urgent: bool) -> Result<()> {
        let timeout = self.target.timeout.seconds();
        let patience = Patience::new(if self.target.wait { timeout } else { timeout.min(URGENT_WAIT_SECONDS) });
        let (mut refreshed, mut last_shown) = (false, None);
        loop {
            let blocker = match cluster.policy(&self.target.policy).await {
                Ok(policy) => {
                    self.record_status(status_of(&policy));
                    if let Some(safeguard) = &mut self.safeguard
                        && !self.goal.is_stored(&self.status)
                    {
                        safeguard.renew(cluster, &policy).await;
                    }
                    self.find_holders(cluster, &policy).await?;
                    let blocker = self.blocker();
                    // Pods are refreshed as soon as the goal is met, so that one failing output does not delay the pods
                    // of the others. If delivery was incomplete then, they are refreshed again when it completes.
                    if urgent && self.is_seen() && self.is_met() && (!refreshed || matches!(blocker, Ok(None))) {
                        refresh(cluster, &policy).await;
                        refreshed = true;
                    }
                    let Some(blocker) = blocker? else { return self.report_success(cluster, &policy).await };
                    blocker
                }
                Err(error) if [401, 403, 404].iter().any(|code| refused(&error, *code)) => return Err(error),
                Err(error) => error.to_string(),
            };
            patience.check(&blocker)?;
            let is_due = self.is_seen() || patience.start.elapsed() >= NO_OPERATOR_WARNING_DELAY;
            if is_due && last_shown.as_ref() != Some(&blocker) {
                note(format!("waiting: {blocker}"));
                last_shown = Some(blocker);
            }
            patience.pause().await;
        }
    }

    /// Prints the history entries that are new in `status`, and tracks the progress of the requested rotation.
    fn record_status(&mut self, status: JwtSecretPolicyStatus) {
        let mut new_entries = added(&self.status.history, &status.history);
        for entry in new_entries {
            note(inline(format!("{} {} {}", entry.at.0, entry.action, or_dash(entry.kid.as_ref()))));
        }
        let rotates = |entry: &HistoryEntry| is_one_of(&entry.action, &[Reason::KeyRotated]);
        if self.rotation == RotationProgress::Unseen {
            // A rotation from just before the request can appear in the same status update, and must not be mistaken
            // for the one that was requested. So entries count only from the last that is credited to this caller or,
            // failing that, the last that is about a rotation.
            let answers =
                |entry: &HistoryEntry| rotates(entry) || is_one_of(&entry.action, &[Reason::RotationRequested]);
            let own = new_entries.iter().rposition(|entry| answers(entry) && entry.by == self.by);
            if let Some(index) = own.or_else(|| new_entries.iter().rposition(answers)) {
                (self.rotation, new_entries) = (RotationProgress::Pending, &new_entries[index..]);
            }
        }
        if self.rotation == RotationProgress::Pending && new_entries.iter().any(rotates) {
            self.rotation = RotationProgress::Done;
        }
        self.status = status;
    }

    /// Whether the request takes keys out of the outputs now, as opposed to after a grace.
    fn removes_keys(&self) -> bool {
        !self.goal.revoked.is_empty() && self.goal.deadline.is_none()
    }

    async fn find_holders(&mut self, cluster: &Cluster, policy: &JwtSecretPolicy) -> Result<()> {
        if self.removes_keys() && self.is_seen() && self.is_met() {
            self.holders = Holders::of(self.goal, &self.status);
            if self.target.wait && self.status.pods_unseen && self.holders.outputs.is_empty() {
                self.holders.add_own_look(cluster, policy, self.goal).await?;
            }
        }
        Ok(())
    }

    /// Whether the operator has seen the request.
    fn is_seen(&self) -> bool {
        // A rotation is requested by an annotation, which does not change the generation. For a rotation, the status
        // must therefore also have changed since the patch.
        has_observed(self.status.observed_generation, self.patched.metadata.generation)
            && (!self.goal.rotation || self.status != status_of(self.patched))
    }

    fn is_met(&self) -> bool {
        let Goal { rotation, signer, .. } = self.goal;
        let signs = |kid: &str| self.status.key_named(kid).is_some_and(|key| key.state == KeyState::Current);
        self.goal.is_stored(&self.status)
            && (!rotation || self.rotation == RotationProgress::Done)
            && signer.as_deref().is_none_or(signs)
    }

    /// What the request is still waiting for, or `None` if it is done. Returns an error if the request cannot finish
    /// until a person acts.
    fn blocker(&self) -> Result<Option<String>> {
        use Reason::*;
        if !self.is_seen() {
            let risk = if self.goal.revoked.is_empty() { "" } else { "the keys are still accepted, as " };
            return Ok(Some(format!("{risk}{NO_OPERATOR}")));
        }
        let [stalled, degraded, pending] =
            [condition::STALLED, condition::DEGRADED, condition::ROTATION_PENDING].map(|it| self.status.condition(it));
        let met = self.is_met();
        if let Some(stalled) = stalled {
            let undelivered = is_one_of(&stalled.reason, &[ConsentMissing, EntryConflict, KeyringUnreadable]);
            let stopped = self.goal.needs_health || is_one_of(&stalled.reason, &[PinRefused, NoSigningKey]);
            if (stopped && !met) || (undelivered && (self.goal.rotation || !self.goal.revoked.is_empty())) {
                bail!(
                    "{} is Stalled, so its outputs may not show the request: {}",
                    self.target.policy,
                    stalled.message
                );
            }
        }
        if !met && pending.is_some_and(|it| is_one_of(&it.reason, &[Suspended, Pinned])) {
            bail!("{} has since been suspended or pinned; the request waits for `keywheel resume`", self.target.policy);
        }
        if met && self.removes_keys() {
            return self.holder_blocker(degraded.or(stalled).map(|it| it.message.as_str()));
        }
        let failing = degraded.filter(|it| is_one_of(&it.reason, &[OutputFailed, KeyringUnavailable]));
        Ok(match failing.or(pending.or(degraded).filter(|_| !met)) {
            Some(condition) => Some(inline(&condition.message)),
            None => (!met).then(|| "the operator has seen the request".into()),
        })
    }

    /// The holders that a revocation is still waiting for. `why` is what the policy's conditions say is wrong.
    fn holder_blocker(&self, why: Option<&str>) -> Result<Option<String>> {
        let (kids, Holders { outputs, pods, .. }) = (list_kids(&self.goal.revoked), &self.holders);
        let why = why.map(|why| format!(": {}", inline(why))).unwrap_or_default();
        let degraded_by =
            |reason| self.status.condition(condition::DEGRADED).is_some_and(|it| is_one_of(&it.reason, &[reason]));
        if !outputs.is_empty() {
            let message = format!("{kids} may still be accepted through {}{why}", outputs.join(", "));
            // keywheel may not write a copy that has lost its labels, so only `--wait` gives a person time to mend it.
            ensure!(self.target.wait || !degraded_by(Reason::OutputUnlabelled), message);
            return Ok(Some(message));
        }
        let cannot_see_pods = self.status.conditions.iter().any(|it| it.message.contains(PODS_UNAVAILABLE));
        Ok(match self.target.wait {
            _ if degraded_by(Reason::KeyringUnavailable) => Some(format!("the key ring is unavailable{why}")),
            true if !pods.is_empty() => Some(format!("{kids} may still be accepted by {}{why}", pods.join(", "))),
            true if cannot_see_pods => Some(format!("there is no telling which pods hold {kids}{why}")),
            _ => None,
        })
    }

    async fn report_success(&mut self, cluster: &Cluster, policy: &JwtSecretPolicy) -> Result<()> {
        if self.removes_keys() {
            self.holders.add_wildcard_pods(cluster, policy, self.goal).await;
        }
        for (holders, warning) in [
            (&self.holders.pods, "these hold a revoked key until they restart, which --wait waits for"),
            (&self.holders.wildcard, "these still hold a revoked key, in namespaces that only \"*\" lets in"),
        ] {
            if !holders.is_empty() {
                note(format!("warning: {warning}: {}", holders.join(", ")));
            }
        }
        let degraded = self.status.condition(condition::DEGRADED);
        if let Some(rival) = degraded.filter(|it| is_one_of(&it.reason, &[Reason::RivalWriter])) {
            note(format!("warning: {}", inline(&rival.message)));
        }
        if self.removes_keys() && policy.spec.publish.is_some() {
            note(VERIFIERS_LAG);
        }
        say(self.outcome())
    }

    fn outcome(&self) -> String {
        let revoked = match (&self.goal.revoked[..], self.goal.deadline) {
            ([], _) => String::new(),
            (kids, None) if self.target.wait => {
                format!(" No output holds {}. Nor does any pod that read it once.", list_kids(kids))
            }
            (kids, None) => format!(" No output holds {}.", list_kids(kids)),
            (kids, Some(at)) => format!(" No output will hold {} after {at}.", list_kids(kids)),
        };
        format!("Done: {} signs.{revoked}", inline(self.status.current_kid.as_deref().unwrap_or("no key")))
    }
}

fn is_one_of(name: &str, reasons: &[Reason]) -> bool {
    reasons.iter().any(|reason| reason.to_string() == name)
}

/// The entries that `new` has beyond `old`. A full history drops its oldest entries, so `new` may start partway through
/// `old`.
fn added<'a>(old: &[HistoryEntry], new: &'a [HistoryEntry]) -> &'a [HistoryEntry] {
    (0..=old.len()).find_map(|dropped| new.strip_prefix(&old[dropped..])).unwrap_or(new)
}
