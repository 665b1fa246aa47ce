//! Which keys one container holds.
//!
//! Nothing outside a container can see what it has read. But a container that reads an output once holds what the output
//! had at that time, and the timeline says what that was. A container reads once through its environment, through a
//! `subPath`, and in every way if it is an init container. A plain mount also stops changing when its pod begins to
//! terminate, and while an entry that its volume requires is missing, because the kubelet then updates none of its files.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use keywheel_api::{KeyState, names::entry};
use keywheel_ring::{AdoptedEntry, FormerEntry, Gap, GapKind, Slots, UnixTime};

use super::Timeline;
use crate::{
    render::entry_slots,
    resource::{
        Id, Pod,
        pod_spec::{Container, ContainerKind, Use, Via},
    },
};

/// What is known of a policy's past.
pub struct Inspector<'a> {
    pub timeline: Timeline,
    pub templates: &'a BTreeMap<String, String>,
    pub adopted: &'a BTreeMap<String, AdoptedEntry>,
    pub former_entries: &'a BTreeMap<String, FormerEntry>,
    pub gaps: &'a [Gap],
    pub propagation_delay: u32,
}

/// One of the policy's outputs.
pub struct InspectedOutput<'a> {
    pub id: &'a Id,
    /// It has only the public keys.
    pub is_public: bool,
    /// Whether the object lacks the entry of this name now.
    pub lacks_entry: &'a dyn Fn(&str) -> bool,
}

/// The keys that a container, or several, will go on having until a restart.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Verdict {
    /// The keys that it holds and the ring no longer accepts.
    pub removed: BTreeSet<String>,
    /// The accepted keys that it may be signing with.
    pub(crate) signs_with: BTreeSet<String>,
    /// One of those, if it is Retired.
    pub(crate) retired_signer: Option<String>,
    pub(crate) lacks_current: Option<String>,
    /// The Next key, and any new kids of the Current key, if it lacks them.
    pub(crate) lacks_next: BTreeSet<String>,
    /// It read an output whose contents at that time are not known.
    pub unknown: bool,
    /// An entry that its volume requires is missing.
    pub(crate) missing_item: Option<String>,
    /// Since when it has been behind the ring. This is absent if it is not behind.
    pub(crate) stale_since: Option<UnixTime>,
}

impl Verdict {
    pub fn is_stale(&self) -> bool {
        self.stale_since.is_some()
    }

    pub fn merge(&mut self, other: Self) {
        self.removed.extend(other.removed);
        self.signs_with.extend(other.signs_with);
        self.retired_signer = self.retired_signer.take().or(other.retired_signer);
        self.lacks_current = self.lacks_current.take().or(other.lacks_current);
        self.lacks_next.extend(other.lacks_next);
        self.missing_item = self.missing_item.take().or(other.missing_item);
        self.unknown |= other.unknown;
        other.stale_since.into_iter().for_each(|since| self.became_stale(since));
    }

    fn became_stale(&mut self, at: UnixTime) {
        self.stale_since = Some(self.stale_since.map_or(at, |since| since.min(at)));
    }
}

/// The first and the last second in which something may have been read.
type Span = (UnixTime, UnixTime);

impl Inspector<'_> {
    /// What `container` holds of `output`. `restart` is the value of the restart annotation that its pod was made with.
    pub fn inspect(
        &self,
        pod: &Pod,
        (container, kind): (&Container, ContainerKind),
        output: &InspectedOutput,
        restart: Option<Timestamp>,
    ) -> Verdict {
        let mut verdict = Verdict::default();
        let Some((started, finished)) = pod.run_of(container, kind) else { return verdict };
        // What was read at the same time is judged together: two variables with one key each are a set of two.
        let mut reads = BTreeMap::<Span, (Slots, Slots)>::new();
        let mut missing_item = None;
        for usage in pod.spec.uses_of(container).iter().filter(|usage| usage.is_of(output.id)) {
            let span = if usage.via != Via::Mount || kind == ContainerKind::Init {
                (!pod.reloads()).then_some((started, finished.filter(|_| usage.via == Via::Mount).unwrap_or(started)))
            } else {
                let item = pod.spec.required_items(usage).into_iter().find(|item| (output.lacks_entry)(item));
                missing_item = missing_item.or(item);
                self.last_update(pod, started, item)
            };
            if let Some(span) = span {
                let (then, now) = reads.entry(span).or_default();
                (*then, *now) =
                    (*then | self.slots(output, usage, Some(span.0)), *now | self.slots(output, usage, None));
            }
        }
        for (span, (then, now)) in reads.into_iter().filter(|(_, (then, _))| then.has_keys()) {
            verdict.merge(self.judge(output, span, then, now, restart));
        }
        verdict.missing_item = missing_item.filter(|_| verdict.is_stale()).map(str::to_owned);
        verdict
    }

    /// When a plain mount was last updated, if the kubelet has stopped updating it.
    fn last_update(&self, pod: &Pod, started: UnixTime, missing_item: Option<&str>) -> Option<Span> {
        // The volume is the pod's, so a container that has been restarted since finds the same old files in it.
        let mounted = pod.created_at().min(started);
        let went_missing = missing_item.map(|item| self.former_entries.get(item).map_or(started, |entry| entry.until));
        let stopped = went_missing.into_iter().chain(pod.termination().map(|(at, _)| at)).min()?.max(mounted);
        Some((UnixTime(stopped.0 - i64::from(self.propagation_delay)).max(mounted), stopped))
    }

    /// The keys that `usage` showed at `time`, or shows now if there is no time.
    fn slots(&self, output: &InspectedOutput, usage: &Use, time: Option<UnixTime>) -> Slots {
        let former = |name| self.former_entries.get(name).filter(|entry| time.is_some_and(|time| time <= entry.until));
        match usage.entry {
            None | Some(entry::JWKS) if output.is_public => Slots::KEY_SET,
            _ if output.is_public => Slots::NONE,
            None => Slots::KEY_SET | Slots::SIGNING_KEY,
            Some(name) => former(name)
                .map(|entry| entry.slots)
                .or_else(|| entry_slots(name, self.templates, self.adopted))
                .unwrap_or_default(),
        }
    }

    /// Judges a read of the slots `then` during `span`. The same read would give the slots `now` after a restart.
    fn judge(
        &self,
        output: &InspectedOutput,
        span: Span,
        then: Slots,
        now: Slots,
        restart: Option<Timestamp>,
    ) -> Verdict {
        let timeline = &self.timeline;
        let mut verdict = Verdict::default();
        // Times are whole seconds, so a read may have come before or after a change in the same second. But a restart is
        // carried out only once the change that caused it is in the output.
        let (mut after, until) =
            (UnixTime(span.0.0 - 1).max(restart.map_or(UnixTime(i64::MIN), UnixTime::from)), span.1);
        let mut was_damaged = false;
        for gap in self.gaps.iter().filter(|gap| gap.covers(&output.id.key(), span) && restart < Some(gap.noticed)) {
            match gap.kind {
                GapKind::Late => after = after.min(UnixTime(gap.from.map_or(0, |from| from.0 - 1))),
                GapKind::Forgotten if !then.is_set() => {}
                GapKind::Forgotten | GapKind::Damaged => {
                    was_damaged |= gap.kind == GapKind::Damaged;
                    verdict.unknown = true;
                    verdict.became_stale(gap.noticed.into());
                }
            }
        }
        let is_foreign = timeline.begins.is_some_and(|begins| until < begins);
        let (mut signers, signer_is_unknown) = timeline.signers_between(after, until);
        let is_forgotten =
            (then.is_set() && timeline.known_since > Some(after + 1)) || (then.current && signer_is_unknown);
        if is_foreign || is_forgotten {
            verdict.unknown = true;
            verdict.became_stale(timeline.begins.or(timeline.known_since).unwrap_or(until));
        }

        let versions = timeline.versions_between(after, until).into_iter().filter(|_| !is_foreign);
        let versions: Vec<Vec<&str>> = versions.map(|time| timeline.shown(then, time)).collect();
        signers.retain(|_| then.current && !is_foreign);
        if was_damaged && then.current {
            signers.extend(timeline.keys_in(KeyState::Retired));
        }
        let is_carried = |kid: &str| !output.is_public || timeline.key(kid).is_some_and(|life| !life.is_hmac);
        let held = versions.iter().flatten().chain(&signers).map(|kid| timeline.present_kid(kid));
        for kid in held.filter(|kid| is_carried(kid)) {
            if let Some(removed) = timeline.key(kid).and_then(|life| life.removed) {
                verdict.removed.insert(kid.into());
                verdict.became_stale(removed);
            }
        }
        for kid in signers.into_iter().filter(|_| then.signs) {
            // A pod that does not know the kid signs with the key all the same, so a renaming means nothing to it.
            let state_of = |kid| timeline.key(kid).and_then(|life| life.state);
            let kid = if then.kids && state_of(kid).is_some() { kid } else { timeline.present_kid(kid) };
            let state = state_of(kid);
            if matches!(state, Some(KeyState::Current | KeyState::Retired)) {
                verdict.signs_with.insert(kid.into());
            }
            if state == Some(KeyState::Retired) {
                verdict.retired_signer = Some(kid.into());
                verdict.became_stale(timeline.replaced_at(kid).unwrap_or(until));
            }
        }

        // A key is missing only if a restart would bring it. A reader of one key may only sign, and so lacks nothing, unless
        // it has only the public half.
        let verifies = then.is_set() || (then.current && !then.signs);
        let offered = timeline.shown(now, UnixTime::MAX);
        let is_in = |version: &[&str], kid: &str| {
            version.contains(&kid) || (!then.kids && version.iter().any(|other| timeline.is_same_key(other, kid)))
        };
        let is_certain = |kid: &str| !was_damaged && !is_foreign && versions.iter().all(|version| is_in(version, kid));
        let lacks = |kid: &&str| verifies && offered.contains(kid) && is_carried(kid) && !is_certain(kid);
        let current = timeline.keys_in(KeyState::Current).find(lacks);
        verdict.lacks_next = timeline.keys_in(KeyState::Next).filter(lacks).map(Into::into).collect();
        let lacking = current.into_iter().chain(timeline.keys_in(KeyState::Next).filter(lacks));
        for life in lacking.filter_map(|kid| timeline.key(kid)) {
            verdict.became_stale(life.added);
        }
        // A pod that read a damaged output may well have the Current key, so it is not said to lack that.
        verdict.lacks_current = current.filter(|_| !verdict.unknown).map(Into::into);
        // Nothing can have been stale before it was read.
        verdict.stale_since = verdict.stale_since.map(|since| since.max(until));
        verdict
    }
}
