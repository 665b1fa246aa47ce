//! `--dry-run`: the stored ring and the patched policy, run forward until the request has done all that it will.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use jiff::Timestamp;
use keywheel_api::{
    JwtSecretPolicy, KeyState,
    names::{self, entry},
    reason::{Finding, Reason},
};
use keywheel_engine::{
    Audience, SlotRule,
    resource::{Kind, Object, Policy},
};
use keywheel_ring::{Key, Ring, Shortage, UnixTime};
use kube::ResourceExt;

use super::change::{Goal, PolicyEdit};
use crate::cli::{
    audience,
    cluster::Cluster,
    policy::status_of,
    screen::{inline, note, say},
    simulation::{SimulatedEvent, Simulation, events_table},
};

/// A long grace on a fast schedule could take very many steps, so the run stops after these.
const MAX_STEPS: usize = 2000;
const MAX_EVENTS_SHOWN: usize = 40;

pub async fn show(cluster: &Cluster, patched: &JwtSecretPolicy, change: &PolicyEdit) -> Result<()> {
    let name = patched.name_any();
    let keyring = names::keyring(&name);
    let stored: Object = cluster.get(Kind::Secret, &keyring).await.with_context(|| {
        format!("--dry-run must read the key ring, the Secret {keyring}, though the request itself need not")
    })?;
    let before = Ring::from_json(stored.entry(entry::KEYRING).unwrap_or_default().expose())?;

    let start = Timestamp::now().into();
    let mut run = Simulation::new(Policy::from(patched), start);
    let seen = audience::find(cluster, &run.policy).await;
    seen.left_out.iter().for_each(|left_out| note(format!("warning: {left_out}")));
    if !status_of(patched).replicas.is_empty() {
        note("note: a rotation also waits for the replicas' apps; run `keywheel consumers` in their clusters");
    }
    let shortages = SlotRule::of(&run.policy, &before).shortages(&seen.audience);
    // An operator that may not list pods cannot wait for them.
    let is_blind = status_of(patched).pods_unseen;
    let audience = if is_blind { Audience { readers: Vec::new(), is_partial: true } } else { seen.audience };
    // The source of followed keys is not read, so the run sees no new value in it.
    run.policy.spec.import = None;
    run.start_from(before.clone(), Some(audience))?;
    let mut lines = vec![format!("{name}: {} (dry run: nothing is changed)", change.summary)];
    let (mut waits, findings) = (Vec::from_iter(run.step.upcoming.waiting.clone()), run.step.findings.clone());
    for _ in 0..MAX_STEPS {
        if is_over(&run, &change.goal) || run.waits_for_ever() || !run.advance()? {
            break;
        }
        let is_new = |waiting: &Finding| waiting.reason == Reason::TooFewSlots && !waits.contains(waiting);
        if let Some(waiting) = run.step.upcoming.waiting.clone().filter(is_new) {
            waits.push(waiting);
        }
    }
    lines.extend(waits.iter().map(|waiting| format!("It would wait: {}", inline(waiting))));
    let findings = findings.iter().filter(|finding| !waits.contains(finding));
    lines.extend(findings.map(|finding| format!("{}: {}", finding.reason, inline(finding))));
    if !run.events.is_empty() {
        lines.push(format!("\n{}\n", events_table(&run.events[..run.events.len().min(MAX_EVENTS_SHOWN)])));
    }
    let lost = before.accepted().filter_map(|(state, key)| lost_tokens(&before, state, key, &run.events));
    let harms =
        lost.chain(early_signer(&before, &run.events, start)).chain(short_apps(&before, &shortages, &run.events));
    let harms: Vec<String> = harms.map(inline).collect();
    lines.push(match harms.is_empty() {
        true if run.waits_for_ever() => "The rotation would not happen until that is mended.".into(),
        true => "No valid token would stop verifying.".into(),
        false => harms.join("\n"),
    });
    say(lines.join("\n"))
}

fn is_over(run: &Simulation, goal: &Goal) -> bool {
    let Some(ring) = run.ring() else { return true };
    let signs = |kid: &str| ring.key_named(kid).is_some_and(|(state, _)| state == KeyState::Current);
    (!goal.rotation || run.events.iter().any(|event| event.record.action == Reason::KeyRotated))
        && goal.signer.as_deref().is_none_or(signs)
        && ring.accepted().all(|(_, key)| goal.revoked.iter().all(|kid| kid != key.kid()))
}

fn changes_signer(event: &&SimulatedEvent) -> bool {
    matches!(event.record.action, Reason::KeyRotated | Reason::RolledBack)
}

/// Describes the tokens that would still be valid when `key` stops being accepted.
fn lost_tokens(before: &Ring, state: KeyState, key: &Key, events: &[SimulatedEvent]) -> Option<String> {
    let is_its_kid = |kid: &str| before.key_named(kid).is_some_and(|(_, named)| named.serial() == key.serial());
    let ends = |event: &&SimulatedEvent| {
        matches!(event.record.action, Reason::KeyRevoked | Reason::KeyExpired)
            && event.record.kid.as_deref().is_some_and(is_its_kid)
    };
    let end = events.iter().find(ends)?.record.at;
    let stop = match state {
        KeyState::Current => events.iter().find(changes_signer).map_or(end, |event| event.record.at),
        _ => key.retired_at(before.settings())?.min(end),
    };
    let oldest_alive = UnixTime(end.0 - i64::from(key.longest_ttl()));
    // An imported key was already signing before it entered the ring.
    let from = key.activated_at().filter(|_| !key.imported()).map_or(oldest_alive, |at| at.max(oldest_alive));
    (oldest_alive < stop)
        .then(|| format!("Tokens that {} signed from {from} to {stop} would stop verifying at {end}.", key.kid()))
}

/// Describes the apps that would refuse tokens because the signing key changes without waiting for them.
fn short_apps(before: &Ring, shortages: &[Shortage], events: &[SimulatedEvent]) -> Vec<String> {
    let Some(change) = events.iter().position(|event| changes_signer(&event)) else { return Vec::new() };
    let removes_or_returns = |event: &&SimulatedEvent| {
        matches!(event.record.action, Reason::KeyExpired | Reason::KeyRevoked | Reason::RolledBack)
    };
    let gone: Vec<&String> =
        events[..=change].iter().filter(removes_or_returns).filter_map(|event| event.record.kid.as_ref()).collect();
    // The tokens of a revoked signer are given up anyway.
    if before.current().is_none_or(|key| gone.iter().any(|kid| *kid == key.kid())) {
        return Vec::new();
    }
    let serial_of = |kid: &&String| Some(before.key_named(kid)?.1.serial());
    let mut retired: BTreeSet<u64> = before.retired_keys().map(|key| key.serial()).collect();
    gone.iter().filter_map(serial_of).for_each(|serial| _ = retired.remove(&serial));
    let short = shortages.iter().filter(|shortage| shortage.blocks(retired.len()));
    short.map(|shortage| format!("Valid tokens would be refused: {}.", shortage.message)).collect()
}

/// Describes the risk from a key that would sign before every consumer has it.
fn early_signer(before: &Ring, events: &[SimulatedEvent], start: UnixTime) -> Option<String> {
    let record = &events.iter().find(changes_signer)?.record;
    let kid = record.kid.as_ref()?;
    let staged = events.iter().find(|event| event.record.kid.as_ref() == Some(kid)).map(|event| event.record.at);
    let delivered = before.find(kid).map_or(staged, |(_, key)| key.delivered_at()).unwrap_or(start);
    let safe = delivered + before.settings().propagation_delay;
    (record.at < safe)
        .then(|| format!("New tokens of {kid} could be refused until {safe}, by consumers yet to see it."))
}
