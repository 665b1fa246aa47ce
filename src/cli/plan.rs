//! `plan`: a policy file checked as the API server and the operator would, then run forward in time.

use std::{collections::BTreeSet, path::PathBuf, process::ExitCode};

use anyhow::Result;
use jiff::Timestamp;
use keywheel_api::{
    Duration, HistoryEntry, JwtSecretPolicy,
    names::condition,
    reason::{Reason, stalled},
};
use keywheel_engine::{Audience, SlotRule, assumed_imported_entries, resource::Policy};
use keywheel_keys::{GeneratedKey, KeyKind};
use keywheel_ring::{Ring, Settings, UnixTime};
use kube::ResourceExt;
use serde_json::{Value, json};

use super::{
    policy::status_of,
    screen::{PrintOptions, inline, note},
    simulation::{SimulatedEvent, Simulation, events_table},
};
use crate::manifest::{self, Manifest};

/// The exit code for a policy that the API server takes and the operator stalls on.
const WOULD_STALL: u8 = 3;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// A file that `kubectl apply -f` takes or `kubectl get -o yaml` prints, or - for standard input
    #[arg(short, long, value_name = "FILE")]
    filename: PathBuf,
    /// Start at this time, such as 2027-01-01T00:00:00Z [default: now]
    #[arg(long, value_name = "TIME", value_parser = time)]
    at: Option<Timestamp>,
    /// How many rotations to show, up to 1000
    #[arg(long, value_name = "COUNT", default_value_t = 3, value_parser = clap::value_parser!(u16).range(0..=1000))]
    rotations: u16,
    #[command(flatten)]
    output: PrintOptions,
}

fn time(text: &str) -> Result<Timestamp, &'static str> {
    text.parse().map_err(|_| "must be a time such as 2027-01-01T00:00:00Z")
}

struct Forecast {
    name: String,
    settings: Option<Settings>,
    events: Vec<SimulatedEvent>,
    stalls: Vec<String>,
    notes: Vec<String>,
}

impl Options {
    pub fn run(self) -> Result<ExitCode> {
        let manifest = Manifest::parse(&self.filename, &manifest::read(&self.filename)?)?;
        manifest.warnings.iter().for_each(|warning| note(format!("warning: {warning}")));
        let start = self.at.unwrap_or_else(Timestamp::now).into();
        let forecasts = manifest.policies.iter().map(|policy| forecast(policy, start, self.rotations.into()));
        let forecasts = forecasts.collect::<Result<Vec<_>>>()?;
        let text: Vec<String> = forecasts.iter().map(Forecast::text).collect();
        self.output.show(&forecasts.iter().map(Forecast::data).collect(), &text.join("\n\n"))?;
        for forecast in &forecasts {
            for stall in &forecast.stalls {
                note(format!("error: {} would be applied, and then be Stalled: {}", forecast.name, inline(stall)));
            }
        }
        Ok(if forecasts.iter().all(|it| it.stalls.is_empty()) { ExitCode::SUCCESS } else { WOULD_STALL.into() })
    }
}

fn forecast(policy: &JwtSecretPolicy, start: UnixTime, rotations: usize) -> Result<Forecast> {
    let mut simulated = Policy::from(policy);
    let imported = assumed_imported_entries(&simulated);
    let spec = &mut simulated.validated;
    let (settings, live) = (spec.settings(), status_of(policy).current_kid.is_some());
    let mut notes = Vec::new();
    let mut remark = |applies: bool, text: &str| notes.extend(applies.then(|| text.to_owned()));
    let is_followed = spec.follows();
    let is_replica = spec.is_replica();
    remark(is_replica, "A replica's keys follow its owner's. This is what its own spec would do after a fail-over.");
    remark(spec.follows(), "Keys are followed: each new value of spec.import.current is a rotation.");
    remark(spec.imports() && !spec.follows() && !live, "The first key stands for the one in spec.import.");
    let retention = settings.map(|settings| Duration::from_seconds(settings.retention).to_string());
    remark(
        live && status_of(policy).retention != retention,
        "Retention differs from the status, which does not say what ttl the live keys signed under: their deadlines may differ.",
    );
    remark(!imported.is_empty(), "The file does not show the imported entries, so each is taken to have one key.");
    remark(spec.suspend(), "spec.suspend is true, so nothing rotates.");
    remark(spec.pin().is_some(), "spec.pin is set, so nothing rotates.");

    let jitter = policy.spec.rotation.as_ref().and_then(|rotation| rotation.jitter.as_ref());
    let (has_jitter, delay) = (jitter.is_some_and(|it| it.seconds() > 0), Duration::from_seconds(spec.delay()));
    remark(has_jitter, &format!("spec.rotation.jitter delays this policy by {delay}."));
    remark(
        has_jitter && policy.namespace().is_none(),
        "In a cluster that delay depends on the namespace: set metadata.namespace to see it.",
    );
    let windows = policy.spec.rotation.as_ref().map_or(&[][..], |rotation| &rotation.windows);
    let needed = spec.delay() + policy.spec.propagation_delay.seconds() + 1;
    remark(
        !windows.is_empty() && windows.iter().all(|window| window.duration.seconds() <= needed),
        "No window is open for longer than propagationDelay, so a key that is staged in one signs only in a later one.",
    );

    spec.adapt_to_forecast(live);
    let mut run = Simulation::new(simulated, start);
    run.reconcile()?;
    if !imported.is_empty() {
        run.add_imported_entries(imported)?;
    }
    if live {
        continue_from_status(&mut run, policy)?;
    }
    let rotated = |run: &Simulation| run.events.iter().filter(|it| it.record.action == Reason::KeyRotated).count();
    let (mut waited_for_room, mut slot_waits) = (false, BTreeSet::new());
    while rotated(&run) < rotations && !stalled(&run.step.findings) && !run.waits_for_ever() && run.advance()? {
        if run.step.waits_for_slots() {
            slot_waits.extend(run.step.upcoming.waiting.iter().map(inline));
        }
        waited_for_room |= run.step.upcoming.waiting.as_ref().is_some_and(|it| it.reason == Reason::WaitingForRoom);
    }
    let advice = settings.as_ref().map_or("", Settings::how_to_make_room);
    remark(waited_for_room, &format!("Rotations come late, as they wait for old keys to expire: {advice}."));
    let is_closed = |at| !run.policy.validated.is_open_at(at);
    remark(
        run.events.iter().any(|it| it.record.action == Reason::KeyExpired && is_closed(it.record.at)),
        "Keys expire outside the windows, which restarts workloads that read a set of keys: raise maxRetention, or add a window.",
    );
    if run.waits_for_ever() {
        notes.push("No ordinary rotation would happen, unless the pods read other entries.".into());
    } else {
        notes.extend(slot_waits.iter().map(|why| format!("Rotations come late: {why}.")));
        if !is_followed {
            notes.extend(run.ring().and_then(|ring| one_key_warning(&run.policy, ring)));
        }
    }
    let (stalls, warnings): (Vec<_>, Vec<_>) = run.step.findings.into_iter().partition(|it| it.reason.stalls());
    notes.extend(warnings.iter().map(|it| format!("It would be Degraded: {}", inline(&it.message))));
    let stalls = stalls.into_iter().map(|it| it.message).collect();
    Ok(Forecast { name: policy.name_any(), settings, events: run.events, stalls, notes })
}

/// What the operator would say once a pod reads the policy's own entries, which a file cannot show.
fn one_key_warning(policy: &Policy, ring: &Ring) -> Option<String> {
    let shortages = SlotRule::of(policy, ring).shortages(&Audience { readers: Vec::new(), is_partial: true });
    let shortage = shortages.into_iter().find(|shortage| shortage.room == 0)?;
    Some(format!("A rotation would wait if a pod reads no other entry: {}.", inline(shortage.message)))
}

/// Swaps a new ring's keys for stand-ins with the kids and times in the policy's status.
fn continue_from_status(run: &mut Simulation, policy: &JwtSecretPolicy) -> Result<()> {
    let (Some(mut ring), status) = (run.ring().cloned(), status_of(policy)) else { return Ok(()) };
    let created_at = policy.creation_timestamp().map(|at| at.0.into());
    ring.backdate(created_at, status.last_rotation_at.as_ref().map(|at| at.0.into()));
    ring.assume_keys(&status.keys, |kind| sample(run, kind))?;
    let is = |entry: &HistoryEntry, action| Reason::parse(&entry.action) == Some(action);
    let last_removal = status.history.iter().rfind(|it| is(it, Reason::KeyRevoked) || is(it, Reason::KeyExpired));
    if let Some(revocation) = last_removal.filter(|it| is(it, Reason::KeyRevoked)) {
        ring.resume_flush(revocation.at.0.into());
    }
    if status.is_true(condition::ROTATION_PENDING) && policy.spec.pin.is_none() {
        run.policy.validated.ask_for_rotation("the request that is pending");
    }
    run.start_from(ring, None)
}

/// Material for a stand-in, which is in Transit if `kind` is.
fn sample(run: &mut Simulation, kind: KeyKind) -> Result<GeneratedKey> {
    let sample = run.keys.sample(kind)?;
    let name = (!kind.store.is_secret()).then(|| format!("{}sample", run.policy.validated.transit_prefix()));
    Ok(name.and_then(|name| GeneratedKey::in_transit(kind, &sample.material, name)).unwrap_or(sample))
}

impl Forecast {
    fn text(&self) -> String {
        let Some(settings) = self.settings else { return self.name.clone() };
        let [ttl, retention, delay] =
            [settings.ttl, settings.retention, settings.propagation_delay].map(Duration::from_seconds);
        let head =
            format!("{}: {}, ttl {ttl}, retention {retention}, propagationDelay {delay}", self.name, settings.kind);
        let events = (!self.events.is_empty()).then(|| events_table(&self.events));
        [head].into_iter().chain(self.notes.iter().cloned()).chain(events).collect::<Vec<_>>().join("\n")
    }

    fn data(&self) -> Value {
        let retention = self.settings.map(|settings| Duration::from_seconds(settings.retention));
        json!({"name": self.name, "retention": retention, "events": self.events, "stalled": self.stalls, "notes": self.notes})
    }
}
