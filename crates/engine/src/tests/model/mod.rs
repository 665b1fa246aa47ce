//! A model check of the engine, with stateright: every interleaving, within the bounds of each scenario below.
//!
//! Nothing of keywheel is modelled. Each operator in the model runs the shipped [`Reconciler`](crate::Reconciler),
//! one read or write at a time. The model has the rest: the stored objects (`cluster`), what people and faults do to them
//! (`events`), and a judge that knows only what consumers could see (`judge`).

mod cluster;
mod events;
mod judge;
mod operator;
mod regions;
mod verifiers;

use stateright::{Checker, HasDiscoveries, Model, Property};

use self::{
    cluster::{Cluster, PodKind, Publishing},
    events::{Event, Fault, Request},
    judge::{Breach, Judge, Milestone},
    operator::{Memo, Operator},
    verifiers::Verifiers,
};

/// Time moves in steps of this many seconds. The settings are chosen so that every wait ends on a step.
const TICK: i64 = 10;

/// The bounds of one search.
struct Scenario {
    /// How many requests people make, and from which kinds.
    requests: (u8, &'static [Request]),
    /// How many faults happen, and from which kinds.
    faults: (u8, &'static [Fault]),
    ticks: u8,
    has_subscriber: bool,
    pod: Option<PodKind>,
    /// If the keys are published, two verifiers fetch them, and time passes only once the operator has caught up.
    publishing: Option<Publishing>,
    /// The search must come across each of these, or it has not shown what it is meant to.
    milestones: &'static [Milestone],
    memo: Memo,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct World {
    cluster: Cluster,
    operator: Operator,
    /// A second operator, which runs one reconcile and may be slow for as long as it likes.
    rival: Operator,
    judge: Judge,
    verifiers: Option<Verifiers>,
    requests_left: u8,
    faults_left: u8,
    ticks_left: u8,
    /// The faults have stopped and the recovery has been judged, so nothing more happens.
    is_over: bool,
}

impl Model for Scenario {
    type State = World;
    type Action = Event;

    fn init_states(&self) -> Vec<World> {
        vec![self.start()]
    }

    fn actions(&self, world: &World, events: &mut Vec<Event>) {
        events.extend(self.possible_events(world));
    }

    fn next_state(&self, world: &World, event: Event) -> Option<World> {
        let mut next = world.clone();
        self.apply(&mut next, event);
        (next != *world).then_some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        macro_rules! never {
            ($($breach:ident: $name:literal),*) => {
                vec![$(Property::<Self>::always($name, |_, world| world.judge.breach != Some(Breach::$breach))),*]
            };
        }
        never![
            TokenRefused: "no valid token is refused",
            KeyOverdue: "no key is accepted past its deadline",
            TwoSigners: "there is one signing key",
            NotStored: "no key is delivered before it is stored",
            RevokedKeyReturned: "a revoked key never returns",
            DeadKeyCached: "no verifier keeps a dead key for longer than its flush takes",
            Silent: "a broken promise is never silent",
            Stuck: "once faults stop and pods restart, a rotation completes"
        ]
    }
}

impl Scenario {
    /// The bounds that are given are those of `MODEL_DEPTH=1`, which `make model` sets. Each depth above it adds a fault.
    /// Depth 0, the default, takes away a request, or a tick if there is only one request.
    fn new(mut requests: (u8, &'static [Request]), mut faults: (u8, &'static [Fault]), mut ticks: u8) -> Self {
        match std::env::var("MODEL_DEPTH").map_or(0, |depth| depth.parse::<u8>().unwrap()) {
            0 if requests.0 > 1 => requests.0 -= 1,
            0 => ticks -= 1,
            depth => faults.0 += depth - 1,
        }
        let (has_subscriber, pod, publishing, milestones, memo) = Default::default();
        Self { requests, faults, ticks, has_subscriber, pod, publishing, milestones, memo }
    }

    fn check(self) {
        let checker = self.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
        if let Some((property, path)) = checker.discoveries().into_iter().next() {
            panic!("it is not true that {property}:\n{:?}", path.into_actions());
        }
        let scenario = checker.model();
        let missed: Vec<_> = scenario.milestones.iter().filter(|it| !scenario.memo.has_reached(**it)).collect();
        assert!(missed.is_empty(), "the search never came across {missed:?}");
        let name = std::thread::current().name().unwrap_or_default().rsplit("::").next().unwrap().to_owned();
        println!("{name}: {} states, {} steps of the engine", checker.unique_state_count(), scenario.memo.len());
    }
}

const ROTATE_OR_REVOKE: &[Request] = &[Request::Rotate, Request::Revoke];

#[test]
fn any_one_fault_among_rotations_and_revocations() {
    use Fault::*;
    let faults =
        &[Crash, Stall, FailedWrite, LostReply, DeleteRing, DeleteSecret, RestoreRing, RestoreSecret, RestoreBoth];
    let milestones = &[Milestone::Rotated, Milestone::Expired, Milestone::Revoked, Milestone::Rebuilt];
    Scenario { milestones, ..Scenario::new((2, ROTATE_OR_REVOKE), (1, faults), 2) }.check();
}

#[test]
fn two_operators_and_stale_reads() {
    let milestones = &[Milestone::Rotated, Milestone::Revoked, Milestone::WriteConflicted];
    Scenario { milestones, ..Scenario::new((2, ROTATE_OR_REVOKE), (1, &[Fault::Rival]), 1) }.check();
}

#[test]
fn any_two_faults_around_one_request() {
    use Fault::*;
    let faults = &[Rival, Crash, FailedWrite, DeleteRing, DeleteSecret, RestoreRing, RestoreSecret];
    let milestones = &[Milestone::Rotated, Milestone::Revoked, Milestone::Rebuilt];
    Scenario { milestones, ..Scenario::new((1, ROTATE_OR_REVOKE), (2, faults), 1) }.check();
}

/// The first release let the old key expire here, once `maxRetention` had passed.
#[test]
fn a_secret_that_cannot_be_written_for_longer_than_max_retention() {
    let milestones = &[Milestone::Rotated, Milestone::Held];
    Scenario { milestones, ..Scenario::new((1, &[Request::Rotate]), (1, &[Fault::BrokenSecret]), 4) }.check();
}

/// The first release overwrote the subscriber's newer copy here, which lost live keys and brought a revoked one back.
#[test]
fn a_lost_namespace_that_is_restored_beside_a_subscriber() {
    let requests = (2, &[Request::Rotate, Request::Revoke, Request::TakeKeys][..]);
    let faults = (1, &[Fault::RestoreNamespace, Fault::RestoreBoth, Fault::DeleteBoth, Fault::FailedWrite][..]);
    let milestones = &[Milestone::Conflict, Milestone::Revoked];
    Scenario { has_subscriber: true, milestones, ..Scenario::new(requests, faults, 1) }.check();
}

/// The first release did not look at this pod, so it rotated past it and said nothing.
#[test]
fn a_pod_that_reads_once_and_that_nobody_restarts() {
    let requests = (3, &[Request::Rotate, Request::Revoke, Request::RestartPod][..]);
    let milestones = &[Milestone::Held, Milestone::PodNamed];
    Scenario { pod: Some(PodKind::Unlabelled), milestones, ..Scenario::new(requests, (0, &[]), 3) }.check();
}

/// The first release repaired the Secret here, and left the pod that had started from it running.
#[test]
fn a_labelled_pod_and_a_restored_secret() {
    let requests = (2, &[Request::Rotate, Request::Revoke, Request::RestartPod][..]);
    let milestones = &[Milestone::Restarted, Milestone::Held];
    let faults = (1, &[Fault::RestoreSecret, Fault::Crash][..]);
    Scenario { pod: Some(PodKind::Labelled), milestones, ..Scenario::new(requests, faults, 1) }.check();
}

/// The first release applied a lower `propagationDelay` at once, and so cut the last tokens short.
#[test]
fn settings_that_are_lowered_in_the_middle_of_a_rotation() {
    let requests = (3, &[Request::Rotate, Request::LowerSettings][..]);
    let milestones = &[Milestone::Rotated, Milestone::Expired];
    Scenario { milestones, ..Scenario::new(requests, (0, &[]), 4) }.check();
}

const WITH_VERIFIERS: &[Request] = &[Request::Rotate, Request::Revoke, Request::RevokeRetired];

#[test]
fn a_verifier_that_never_refreshes_beside_one_whose_cache_expires() {
    let (publishing, milestones) = (Some(Publishing::Flushed), &[Milestone::Expired, Milestone::Renamed]);
    // A key expires in the third tick, and its flush may take six more.
    Scenario { publishing, milestones, ..Scenario::new((2, WITH_VERIFIERS), (0, &[]), 9) }.check();
}

#[test]
fn both_verifiers_and_any_one_fault_in_a_flush() {
    let (publishing, milestones) = (Some(Publishing::Flushed), &[Milestone::Rebuilt, Milestone::Renamed]);
    let faults = &[Fault::Crash, Fault::FailedWrite, Fault::DeleteRing, Fault::RestoreRing];
    Scenario { publishing, milestones, ..Scenario::new((1, &[Request::Revoke]), (1, faults), 3) }.check();
}

/// This is the control. The first release behaved in this way.
#[test]
#[should_panic(expected = "not true that no verifier keeps a dead key")]
fn without_a_second_kid_the_verifier_that_never_refreshes_keeps_a_dead_key() {
    Scenario { publishing: Some(Publishing::NotFlushed), ..Scenario::new((2, WITH_VERIFIERS), (0, &[]), 5) }.check();
}
