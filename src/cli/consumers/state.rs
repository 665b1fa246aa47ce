//! Says whether a container has the right keys, by the operator's own rules.
//!
//! The status has the history that those rules need, so no right to the policy's Secrets is needed. The operator knows a
//! little more, such as when an output was damaged. So a pod that its status lists as a holder is stale here too.

use std::collections::BTreeMap;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret;
use keywheel_api::{
    Holder, JwtSecretPolicy, JwtSecretPolicyStatus, KeyState,
    names::{annotation, entry},
    reason::Reason,
};
use keywheel_engine::{
    InspectedOutput, Inspector, KeyFacts, Role, SlotRule, Timeline, Verdict, assumed_imported_entries,
    render::entry_slots,
    resource::{
        Id, Pod, Policy,
        pod_spec::{Container, ContainerKind, Use, Via},
    },
    restart_of,
};
use keywheel_ring::{AdoptedEntry, FormerEntry, Shortage, Slots, Summary};
use kube::ResourceExt;

use crate::cli::{cluster::Cluster, policy::status_of};

static NO_FORMER_ENTRIES: BTreeMap<String, FormerEntry> = BTreeMap::new();

/// What the policy and its status say about the keys.
pub struct Facts {
    policy: Policy,
    status: JwtSecretPolicyStatus,
    adopted: BTreeMap<String, AdoptedEntry>,
    summary: Option<Summary>,
}

pub struct Judge<'a> {
    facts: &'a Facts,
    inspector: Inspector<'a>,
}

impl Facts {
    pub fn of(source: &JwtSecretPolicy) -> Self {
        let policy = Policy::from(source);
        Self { status: status_of(source), adopted: assumed_imported_entries(&policy), summary: None, policy }
    }

    /// With what the annotations of the policy's Secret add, if the caller may read those.
    pub async fn read(cluster: &Cluster, source: &JwtSecretPolicy) -> Self {
        let facts = Self::of(source);
        let (id, api) = (facts.policy.secret_id(), cluster.api::<Secret>(Some(&cluster.namespace)));
        let secret = cluster.call(api.get_metadata(id.name())).await.ok();
        match secret.and_then(|secret| Summary::from_json(secret.annotations().get(annotation::KEYS)?)) {
            Some(summary) => Self { adopted: summary.imported_entries().clone(), summary: Some(summary), ..facts },
            None => facts,
        }
    }

    pub fn slot_rule(&self) -> SlotRule {
        let Self { policy, status, adopted, summary } = self;
        let is_hmac = |state| Some(status.keys.iter().find(|key| key.state == state)?.algorithm.is_hmac());
        let signer_is_hmac = is_hmac(KeyState::Current).unwrap_or(policy.spec.algorithm.is_hmac());
        let owners_max_keys = summary.as_ref().and_then(Summary::owners_max_keys);
        SlotRule::new(
            policy,
            &KeyFacts {
                templates: policy.validated.templates(),
                imported: adopted,
                max_keys: owners_max_keys.unwrap_or(policy.spec.max_keys.unsigned_abs() as usize),
                signer_is_hmac,
                successor_is_hmac: is_hmac(KeyState::Next).unwrap_or(signer_is_hmac),
                is_followed: policy.validated.follows(),
            },
        )
    }

    /// Whether the slots of some imported entries are only assumed.
    pub fn is_assumed(&self) -> bool {
        self.summary.is_none() && !self.adopted.is_empty()
    }

    /// Whether a rotation that could otherwise happen now would wait for `shortage`.
    pub fn waits_for(&self, shortage: &Shortage) -> bool {
        let count = |state| self.status.keys.iter().filter(|key| key.state == state).count();
        shortage.room == 0 || (count(KeyState::Next) > 0 && shortage.blocks(count(KeyState::Retired)))
    }

    pub fn judge(&self) -> Judge<'_> {
        let inspector = Inspector {
            timeline: Timeline::of(&self.status),
            templates: self.policy.validated.templates(),
            adopted: &self.adopted,
            former_entries: &NO_FORMER_ENTRIES,
            gaps: &[],
            propagation_delay: self.policy.spec.propagation_delay.seconds(),
        };
        Judge { facts: self, inspector }
    }
}

impl Judge<'_> {
    /// What `container` holds of `output`, and the state to show for one way in which it reads that.
    pub fn state(
        &self,
        pod: &Pod,
        container: (&Container, ContainerKind),
        output: &Id,
        usage: &Use,
        now: Timestamp,
    ) -> (Verdict, &'static str) {
        let Facts { policy, status, .. } = self.facts;
        let is_public =
            *output != policy.secret_id() && Role::of_placeholder(policy, output).is_none_or(Role::is_public);
        let lacks_entry = |name: &str| status.current_kid.is_none() && name.starts_with("current.");
        let inspected = InspectedOutput { id: output, is_public, lacks_entry: &lacks_entry };
        let verdict = self.inspector.inspect(pod, container, &inspected, restart_of(pod, &policy.id));

        let Some((started, _)) = pod.run_of(container.0, container.1) else { return (verdict, "not started") };
        let slots = usage
            .entry
            .map_or(Some(Slots::KEY_SET), |name| entry_slots(name, self.inspector.templates, self.inspector.adopted));
        let is_mount = usage.via == Via::Mount && container.1 == ContainerKind::Running;
        let may_be_frozen = pod.termination().is_some() || !pod.spec.required_items(usage).is_empty();
        let is_listed =
            |holder: &Holder| holder.namespace == pod.metadata.namespace && holder.pods.contains(&pod.metadata.name);
        let is_stale = (verdict.is_stale() && slots.is_some()) || status.holders.iter().any(is_listed);
        let delay = i64::from(self.inspector.propagation_delay);
        let state = match self.last_change(usage.entry, slots) {
            _ if is_stale && slots.is_none_or(Slots::has_keys) && (!is_mount || may_be_frozen) => "stale",
            Some(changed)
                if is_mount && started.timestamp() < changed && now.as_second() < changed.as_second() + delay =>
            {
                "may lag"
            }
            _ => "up to date",
        };
        (verdict, state)
    }

    /// When a key last entered or left the entry `name`, which shows `slots`.
    fn last_change(&self, name: Option<&str>, slots: Option<Slots>) -> Option<Timestamp> {
        use Reason::{KeyExpired, KeyImported, KeyRestored, KeyRevoked, KeyStaged, KeysCreated};
        let (status, slots) = (&self.facts.status, slots.filter(|_| name != Some(entry::TTL))?);
        // An entry that shows only the Current key changes only at a rotation.
        let shows_others = slots.all || slots.next || slots.previous || slots.secondary;
        let changes_keys = |action| {
            matches!(
                Reason::parse(action),
                Some(KeysCreated | KeyStaged | KeyExpired | KeyRevoked | KeyRestored | KeyImported)
            )
        };
        let changes_kids = |action| match Reason::parse(action) {
            Some(Reason::KeyRenamed) => slots.kids,
            Some(Reason::KidStaged | Reason::KidDropped) => slots.all,
            _ => false,
        };
        let changes = |action| (shows_others && changes_keys(action)) || changes_kids(action);
        let others = status.history.iter().filter(|it| changes(&it.action)).map(|it| &it.at);
        others.chain(&status.last_rotation_at).map(|at| at.0).max()
    }
}
