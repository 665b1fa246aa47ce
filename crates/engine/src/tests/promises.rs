//! Both promises, checked from what the output showed and what the spec said. It takes no time from the ring.

use std::collections::{HashMap, HashSet};

use super::{calendar::Calendar, *};

/// Clocks count from the whole second after a delivery, or the one after that if it is forecast late in a second.
const ROUNDING: i64 = 2;

/// What a pod sees of one write.
struct View {
    /// In milliseconds, as are all times here.
    from: i64,
    signer: String,
    ttl: i64,
    accepted: Vec<String>,
    /// What an app that knows only two keys accepts.
    slots: Option<[String; 2]>,
    /// It was written for a forced rotation.
    forced: bool,
}

#[derive(Default)]
struct Life {
    longest_ttl: i64,
    longest_delay: i64,
    stopped: Option<i64>,
}

#[derive(Clone, Copy, Default)]
struct Terms {
    ttl: i64,
    delay: i64,
}

#[derive(Default)]
pub struct Witness {
    pub forcing: bool,
    pub calendar: Option<Calendar>,
    /// When the spec was last edited, in seconds. A lowered retention can wait only for a window that is still to come.
    pub edited_at: i64,
    /// The keys that a running pod has read once, and so may be signing with.
    pub in_pod: Vec<String>,
    /// The spec's terms, and the longest that consumers may still have from before an edit.
    terms: Terms,
    in_force: Terms,
    lowered_until: i64,
    views: Vec<View>,
    lives: HashMap<String, Life>,
    /// By [`key_of`], since a key is revoked under all of its kids.
    revoked: HashMap<String, i64>,
    /// Revoked keys that have left the output.
    dead: HashSet<String>,
}

fn millis(duration: &keywheel_api::Duration) -> i64 {
    i64::from(duration.seconds()) * 1000
}

impl Witness {
    pub fn revoke(&mut self, kid: String, at: UnixTime) {
        let earliest = self.revoked.entry(key_of(&kid).into()).or_insert(at.0 * 1000);
        *earliest = (at.0 * 1000).min(*earliest);
    }

    pub fn observe(&mut self, rig: &Rig) {
        for write in &rig.writes[self.views.len()..] {
            let (signer, accepted) = (write.entry(entry::CURRENT_KID).expect("a key signs"), write.kids());
            let summary: Value = serde_json::from_str(&write.rendered.summary).unwrap();
            let in_state =
                |state: &'static str| summary["keys"].as_array().unwrap().iter().filter(move |key| key[1] == state);
            assert!(in_state("Current").map(|key| &key[0]).eq([&json!(signer)]), "exactly one key is Current");
            assert_eq!(accepted[0], signer);
            assert!(!accepted.iter().any(|kid| self.dead.contains(key_of(kid))), "a revoked key came back");
            self.dead
                .extend(self.revoked.keys().filter(|key| !accepted.iter().any(|kid| key_of(kid) == *key)).cloned());

            let from = write.at.as_millisecond();
            self.lives.entry(signer.clone()).or_default().stopped = None;
            for key in in_state("Retired") {
                self.lives.entry(key[0].as_str().unwrap().into()).or_default().stopped.get_or_insert(from);
            }
            let slots = write.entry(entry::SECONDARY_KID).map(|secondary| [signer.clone(), secondary]);
            let ttl = write.entry(entry::TTL).unwrap().parse::<i64>().unwrap() * 1000;
            self.views.push(View { from, signer, ttl, accepted, slots, forced: self.forcing });
        }
        let (spec, now) = (rig.typed_spec(), rig.now.as_millisecond());
        self.follow_edits(Terms { ttl: millis(&spec.ttl), delay: millis(&spec.propagation_delay) }, now);
        for kid in self.in_pod.clone() {
            self.signed_at(&kid, rig.now);
        }
        for life in self.lives.values_mut() {
            if life.stopped.is_some() {
                life.longest_delay = life.longest_delay.max(self.in_force.delay);
            }
            if life.stopped.is_none_or(|stopped| now <= stopped + life.longest_delay + (ROUNDING + 1) * 1000) {
                life.longest_ttl = life.longest_ttl.max(self.in_force.ttl);
            }
        }
    }

    /// Consumers take as long to learn of a lowered term as to learn of a key.
    fn follow_edits(&mut self, new: Terms, now: i64) {
        let old = std::mem::replace(&mut self.terms, new);
        let earlier = if now > self.lowered_until { Terms::default() } else { self.in_force };
        self.in_force = Terms { ttl: new.ttl.max(earlier.ttl), delay: new.delay.max(earlier.delay) };
        if new.ttl < old.ttl || new.delay < old.delay {
            self.lowered_until = self.lowered_until.max(now + old.delay + ROUNDING * 1000);
            self.in_force = Terms { ttl: old.ttl.max(self.in_force.ttl), delay: old.delay.max(self.in_force.delay) };
        }
    }

    /// How long consumers may lag at present.
    pub fn delay(&self) -> i64 {
        self.in_force.delay + ROUNDING * 1000
    }

    /// Notes that something other than the operator's last write has signed with a key until `at`.
    pub fn signed_at(&mut self, kid: &str, at: Timestamp) {
        if let Some(stopped) = self.lives.get_mut(kid).and_then(|life| life.stopped.as_mut()) {
            *stopped = at.as_millisecond();
        }
    }

    pub fn is_revoked(&self, kid: &str) -> bool {
        self.revoked.contains_key(key_of(kid))
    }

    pub fn has_revoked_since(&self, time: Timestamp) -> bool {
        self.revoked.values().any(|at| *at + 1000 >= time.as_millisecond())
    }

    /// The second promise, for a moment at which the operator has had its chance.
    pub fn check_deadlines(&self, rig: &Rig, at: Timestamp) {
        let (spec, now) = (rig.typed_spec(), at.as_millisecond());
        let retention = ((millis(&spec.ttl) as f64 * spec.retention_factor) as i64).min(millis(&spec.max_retention));
        for kid in self.views.last().iter().filter(|_| !rig.output_fails).flat_map(|view| &view.accepted) {
            assert!(self.revoked.get(key_of(kid)).is_none_or(|deadline| now < *deadline), "a revoked key is accepted");
            let Some(Life { stopped: Some(stopped), longest_ttl, longest_delay }) = self.lives.get(kid) else {
                continue;
            };
            let last_signs = stopped + longest_delay + ROUNDING * 1000;
            let mut deadline = last_signs + retention.max(*longest_ttl);
            if let Some(calendar) = self.calendar {
                let limit = last_signs + millis(&spec.max_retention);
                let in_window = calendar.latest((deadline / 1000).max(self.edited_at), limit / 1000) * 1000;
                deadline = deadline.max(in_window.min(limit));
            }
            let late = now - deadline;
            assert!(late < 0 || self.in_pod.contains(kid), "{kid} is accepted {late} ms past its deadline");
        }
    }

    /// The first promise, for every pair of pods that lag by up to `lag` seconds: a valid token that one would refuse.
    pub fn refusal(&self, lag: i64) -> Option<String> {
        let views = &self.views;
        let seen_until = |index: usize| views.get(index + 1).map_or(i64::MAX / 2, |next| next.from + lag * 1000);
        for (s, signing) in views.iter().enumerate() {
            let kid = &signing.signer;
            let promotion = (0..=s).rev().take_while(|index| views[*index].signer == *kid).last().unwrap_or(s);
            let overlaps = |v: &usize| seen_until(*v) > signing.from && views[*v].from < seen_until(s) + signing.ttl;
            for v in (0..views.len()).filter(overlaps) {
                let two_keys = views[v.min(s)..=v.max(s)].iter().all(|view| view.slots.is_some());
                let slots = views[v].slots.as_ref().filter(|_| two_keys && views[v].accepted.len() <= 2);
                let accepts = |view: &View| view.accepted.contains(kid);
                if slots.map_or(accepts(&views[v]), |slots| slots.iter().any(|it| key_of(it) == key_of(kid))) {
                    continue;
                }
                let revoked_by =
                    |kid: &String, view: &View| self.revoked.get(key_of(kid)).is_some_and(|at| *at <= view.from);
                let excused = if v < promotion {
                    views[promotion].forced || revoked_by(&views[promotion - 1].signer, &views[promotion])
                } else {
                    let removal = views[s..].iter().find(|view| !accepts(view));
                    // With no room for the successor of a revoked signer, another revoked key gives up its grace.
                    let made_room = |removal: &View| self.is_revoked(kid) && self.is_revoked(&removal.signer);
                    removal.is_some_and(|removal| removal.forced || revoked_by(kid, removal) || made_room(removal))
                };
                if !excused {
                    return Some(format!("a token of {kid}, signed with write {s}, is refused with write {v}"));
                }
            }
        }
        None
    }
}
