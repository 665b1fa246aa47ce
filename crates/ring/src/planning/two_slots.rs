//! Has a rotation wait for apps that have too few slots, whatever `maxKeys` says. The engine finds those apps.
//!
//! Templates that show the Current key and one other are known without a look at the pods. A second rotation would push the
//! first Retired key out of them while it has live tokens, so it is planned for later, as it would be under `maxKeys: 2`.

use std::collections::BTreeSet;

use keywheel_api::reason::Reason;

use super::planner::Planner;
use crate::{AdoptedEntry, Shortage, UnixTime};

/// Each finding is also an Event, so only this many apps get one.
const MAX_FINDINGS: usize = 4;

impl Planner<'_> {
    fn has_two_slots(&self) -> bool {
        !self.ring.settings.is_two_key() && self.inputs.delivery.template_slots.fit_one_retired_key()
    }

    fn retired_count(&self) -> usize {
        self.ring.retired_keys().map(|key| key.serial).collect::<BTreeSet<_>>().len()
    }

    /// Whether a rotation now would push a live key out of the templates. A revoked signer is replaced all the same.
    pub fn would_lose_a_slot(&self) -> bool {
        self.has_two_slots() && self.ring.retired_keys().next().is_some() && !self.must_replace_signer()
    }

    /// The apps that would refuse a valid token if the Next key were promoted now. A revoked signer is replaced all the same.
    fn apps_short_of_slots(&self) -> impl Iterator<Item = &Shortage> {
        let shortages = self.inputs.delivery.shortages.iter();
        shortages.filter(|shortage| !self.must_replace_signer() && shortage.blocks(self.retired_count()))
    }

    /// Whether every app has a slot for each key that would be in use after a promotion.
    pub fn has_slots_for_next(&self) -> bool {
        !self.would_lose_a_slot() && self.apps_short_of_slots().next().is_none()
    }

    /// The apps that a promotion is waiting for. They count only while every plan looks at the pods, so that the status does
    /// not change from one plan to the next.
    pub fn awaited_shortages(&self) -> impl Iterator<Item = &Shortage> {
        let is_due = self.promotion_needs_pods();
        // A replica cannot tell when its owner wants to rotate, so it names those that will never let it.
        self.apps_short_of_slots().filter(move |shortage| is_due || (self.spec.is_replica && shortage.room == 0))
    }

    /// When the last Retired key leaves the second slot, if a rotation has to wait for that.
    pub fn second_slot_is_free_at(&self) -> Option<UnixTime> {
        self.would_lose_a_slot().then(|| self.ring.departures().last().map(|(at, _)| *at))?
    }

    /// `secondary` shows the Next key only once the last Retired key has gone, so that is when its wait starts.
    pub fn restart_wait_for_second_slot(&mut self, had_retired_keys: bool) {
        let mut imported = self.ring.adopted.values().map(AdoptedEntry::slots);
        let is_shown_late =
            self.inputs.delivery.template_slots.secondary || imported.any(|slots| slots.secondary && !slots.all);
        let has_just_appeared = is_shown_late && had_retired_keys && self.ring.retired_keys().next().is_none();
        if has_just_appeared
            && !self.ring.settings.is_two_key()
            && let Some(next) = &mut self.ring.next
        {
            next.delivered_at = None;
        }
    }

    pub fn report_too_few_slots(&mut self) {
        let awaited = self.awaited_shortages().take(MAX_FINDINGS);
        let findings: Vec<_> = awaited.map(|shortage| Reason::TooFewSlots.because(&shortage.message)).collect();
        self.findings.extend(findings);
        if self.spec.is_replica && self.has_two_slots() && self.retired_count() > 1 {
            self.findings.push(Reason::TooFewSlots.because(format!(
                "{}, and the owner has more keys with live tokens; set maxKeys: 2 at the owner, or have a template list `keys`",
                self.two_slot_templates()
            )));
        }
        let Some(free_at) = self.second_slot_is_free_at() else { return };
        if self.due().and_then(|(due, _)| self.spec.open_from(due)).is_some_and(|due| due < free_at) {
            self.findings.push(Reason::TooFewSlots.because(format!(
                "{}, so a rotation before {free_at} would have tokens refused, and waits until then; rotate less often, have \
                 a template list `keys`, or set maxKeys: 2",
                self.two_slot_templates()
            )));
        }
    }

    fn two_slot_templates(&self) -> String {
        let has_second_key = |text: &str| text.contains("secondary") || text.contains("previous");
        let name = self.ring.templates.iter().find(|(_, text)| has_second_key(text)).map_or("", |(name, _)| name);
        format!("spec.secret.templates show only the Current key and one other, in {name}")
    }
}
