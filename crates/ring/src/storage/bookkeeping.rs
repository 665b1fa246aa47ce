//! What the engine records in a ring besides its keys: which ring it is, its revision, and the state of its consumers.

use std::collections::{BTreeMap, BTreeSet};

use crate::{FormerEntry, Gap, Identity, Ring, Slots, UnixTime};

/// This keeps the ring inside a Secret's size limit.
const MAX_FORMER_ENTRIES: usize = 32;

impl Ring {
    pub fn identify_as(&mut self, identity: Identity) {
        self.identity = Some(identity);
    }

    /// Counts a change that shows in an output.
    pub fn revise(&mut self) {
        self.revision += 1;
    }

    /// Gives the ring the revision that follows `revision`.
    pub fn revise_after(&mut self, revision: u64) {
        self.revision = revision + 1;
    }

    /// Records that the bytes of an entry have changed.
    pub fn note_changed_entries(&mut self, now: UnixTime) {
        self.changed_at = Some(now);
    }

    /// Records that this revision goes out with an estimated retirement time, if it does.
    pub fn note_estimates(&mut self) {
        if self.has_undelivered_rotation() {
            self.estimate_revision = Some(self.revision);
        }
    }

    /// Stores the last good text of each template, and returns those that the ring had.
    pub fn replace_templates(&mut self, templates: BTreeMap<String, String>) -> BTreeMap<String, String> {
        std::mem::replace(&mut self.templates, templates)
    }

    /// Keeps the templates whose names pass the test.
    pub fn retain_templates(&mut self, keep: impl Fn(&str) -> bool) {
        self.templates.retain(|name, _| keep(name));
    }

    /// Remembers what these entries showed until `now`, and forgets the oldest of any beyond the limit.
    pub fn note_former_entries(&mut self, shown: Vec<(String, Slots)>, now: UnixTime) {
        let entries = &mut self.former_entries;
        for (name, slots) in shown {
            let earlier = entries.get(&name).map_or(Slots::NONE, |entry| entry.slots);
            entries.insert(name, FormerEntry { slots: slots | earlier, until: now });
        }
        while entries.len() > MAX_FORMER_ENTRIES
            && let Some(oldest) = entries.iter().min_by_key(|(_, entry)| entry.until).map(|(name, _)| name.clone())
        {
            entries.remove(&oldest);
        }
    }

    /// Opens a conflict that began when `last_serial` was that of the ring's last key. An open one stays as it is.
    pub fn open_conflict(&mut self, name: String, last_serial: u64) {
        self.conflicts.entry(name).or_insert(last_serial);
    }

    /// Keeps open only the conflicts whose names pass the test.
    pub fn retain_conflicts(&mut self, keep: impl Fn(&str) -> bool) {
        self.conflicts.retain(|name, _| keep(name));
    }

    pub fn add_gap(&mut self, gap: Gap) {
        self.gaps.push(gap);
    }

    pub fn retain_gaps(&mut self, keep: impl Fn(&Gap) -> bool) {
        self.gaps.retain(keep);
    }

    /// Forgets the copies that are not among `copies`, and adds none.
    pub fn retain_copies(&mut self, copies: &BTreeSet<String>) {
        self.copies.retain(|copy| copies.contains(copy));
    }
}
