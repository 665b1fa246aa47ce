//! `--dry-run`: the stored ring and the patched policy, run forward until the request has done all that it will.

use anyhow::{Context, Result};
use jiff::Timestamp;
use kube::ResourceExt;

use super::change::{Change, Goal};
use crate::{
    api::{
        JwtSecretPolicy, KeyState,
        names::{self, entry},
        reason::Reason,
    },
    cli::{
        cluster::Cluster,
        screen::{inline, say},
        simulation::{Event, Simulation, events_table},
    },
    resource::Policy,
    ring::{Key, Ring, UnixTime},
};

/// A long grace on a fast schedule could take very many steps, so the run stops after these.
const MAX_STEPS: usize = 2000;
const MAX_EVENTS_SHOWN: usize = 40;

pub async fn show(cluster: &Cluster, patched: &JwtSecretPolicy, change: &Change) -> Result<()> {
    let name = patched.name_any();
    let keyring = names::keyring(&name);
    let (entries, _) = cluster.secret(&keyring).await.with_context(|| {
        format!("--dry-run must read the key ring, the Secret {keyring}, though the request itself need not")
    })?;
    let before = Ring::from_json(entries.get(entry::KEYRING).map_or(&[], |bytes| bytes.expose()))?;

    let start = Timestamp::now().into();
    let mut run = Simulation::new(Policy::from(patched), start);
    // The source of followed keys is not read, so the run sees no new value in it.
    run.policy.spec.import = None;
    run.start_from(before.clone())?;
    run.reconcile()?;
    let mut lines = vec![format!("{name}: {} (dry run: nothing is changed)", change.summary)];
    lines.extend(run.step.upcoming.waiting.iter().map(|waiting| format!("It would wait: {}", inline(waiting))));
    lines.extend(run.step.findings.iter().map(|finding| format!("{}: {}", finding.reason, inline(finding))));
    for _ in 0..MAX_STEPS {
        if is_over(&run, &change.goal) || !run.advance()? {
            break;
        }
    }
    if !run.events.is_empty() {
        lines.push(format!("\n{}\n", events_table(&run.events[..run.events.len().min(MAX_EVENTS_SHOWN)])));
    }
    let lost = before.accepted().filter_map(|(state, key)| lost_tokens(&before, state, key, &run.events));
    let harms: Vec<String> = lost.chain(early_signer(&before, &run.events, start)).map(inline).collect();
    lines.push(if harms.is_empty() { "No valid token would stop verifying.".into() } else { harms.join("\n") });
    say(lines.join("\n"))
}

fn is_over(run: &Simulation, goal: &Goal) -> bool {
    let Some(ring) = run.ring() else { return true };
    (!goal.rotation || run.events.iter().any(|event| event.record.action == Reason::KeyRotated))
        && goal
            .signer
            .as_ref()
            .is_none_or(|kid| ring.key_named(kid).is_some_and(|(state, _)| state == KeyState::Current))
        && ring.accepted().all(|(_, key)| !goal.revoked.contains(&key.kid))
}

fn changes_signer(event: &&Event) -> bool {
    matches!(event.record.action, Reason::KeyRotated | Reason::RolledBack)
}

/// Describes the tokens that would still be valid when `key` stops being accepted.
fn lost_tokens(before: &Ring, state: KeyState, key: &Key, events: &[Event]) -> Option<String> {
    let ends = |event: &&Event| {
        matches!(event.record.action, Reason::KeyRevoked | Reason::KeyExpired)
            && event
                .record
                .kid
                .as_ref()
                .and_then(|kid| before.key_named(kid))
                .is_some_and(|it| it.1.serial == key.serial)
    };
    let end = events.iter().find(ends)?.record.at;
    let stop = match state {
        KeyState::Current => events.iter().find(changes_signer).map_or(end, |event| event.record.at),
        _ => key.retired_at(&before.settings)?.min(end),
    };
    let oldest_alive = UnixTime(end.0 - i64::from(key.longest_ttl));
    // An imported key was already signing before it entered the ring.
    let from = key.activated_at.filter(|_| !key.imported).map_or(oldest_alive, |at| at.max(oldest_alive));
    (oldest_alive < stop)
        .then(|| format!("Tokens that {} signed from {from} to {stop} would stop verifying at {end}.", key.kid))
}

/// Describes the risk from a key that would sign before every consumer has it.
fn early_signer(before: &Ring, events: &[Event], start: UnixTime) -> Option<String> {
    let record = &events.iter().find(changes_signer)?.record;
    let kid = record.kid.as_ref()?;
    let staged = events.iter().find(|event| event.record.kid.as_ref() == Some(kid)).map(|event| event.record.at);
    let delivered = before.find(kid).map_or(staged, |(_, key)| key.delivered_at).unwrap_or(start);
    let safe = delivered + before.settings.propagation_delay;
    (record.at < safe)
        .then(|| format!("New tokens of {kid} could be refused until {safe}, by consumers yet to see it."))
}
