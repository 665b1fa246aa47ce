//! An owner and a replica, with a network between them that can be cut.
//!
//! Here a whole reconcile is one step, unless a crash ends it at its first write. The other scenarios cover what can happen
//! between the requests of one.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    hash::Hash,
    sync::{Arc, Mutex},
};

use jiff::Timestamp;
use keywheel_api::names::{annotation, entry};
use serde_json::json;
use stateright::{Checker, Expectation, HasDiscoveries, Model, Property};

use super::{
    TICK,
    cluster::{Interned, hash_of},
};
use crate::resource::Object;
use crate::tests::at;
use crate::tests::replicas::{Region, kids_of, pair};

const OWNER: usize = 0;
const REPLICA: usize = 1;
const EXPIRES: &str = "a key expires in a replica that is cut off";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Event {
    Reconcile(usize),
    Crash(usize),
    Acknowledge,
    Tick,
    Rotate,
    /// The key that the replica signs with is revoked at the owner.
    Revoke,
    Cut,
    Heal,
}

#[derive(Default)]
struct Regions {
    /// The replica acknowledges snapshots that it does not deliver, as a copier that lags would.
    only_pretends: bool,
    /// How many requests, faults and ticks there are.
    bounds: [u8; 3],
    /// What each change has made of each region, so that it is worked out once however many states need it.
    changes: Mutex<HashMap<u64, Interned<Seen>>>,
}

/// A region, with what its Secret and its placeholder show.
#[derive(Default)]
struct Seen {
    region: Region,
    signer: Option<String>,
    kids: Vec<String>,
    shared_kids: Vec<String>,
    /// A hash of the snapshot in its placeholder.
    snapshot: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct World {
    regions: [Interned<Seen>; 2],
    ticks: u8,
    requests: u8,
    faults: u8,
    is_cut: bool,
    /// The last tick at which each kid signed, in any region.
    signed: BTreeMap<String, u8>,
    revoked: BTreeSet<String>,
    /// For each region, the revoked kids that have left its Secret.
    gone: [BTreeSet<String>; 2],
    /// The replica has reconciled with the network up, and still accepts a kid that the snapshot does not have.
    kept_a_dead_key: bool,
    has_expired_while_cut_off: bool,
}

fn intern(region: Region) -> Interned<Seen> {
    let version = |object: &Option<Object>| object.as_ref().map(|it| it.metadata.resource_version.clone());
    let objects = [&region.store.keyring, &region.store.secret, &region.placeholder].map(version);
    let hash = hash_of((objects, region.spec.to_string(), &region.annotations, &region.answer, region.keys_made));
    let snapshot = region.placeholder.as_ref().and_then(|it| it.entry(entry::SNAPSHOT)).unwrap_or_default();
    let (signer, kids, shared_kids) = (region.signer(), region.kids(), kids_of(region.placeholder.as_ref()));
    Interned(hash, Arc::new(Seen { signer, kids, shared_kids, snapshot: hash_of(snapshot.expose()), region }))
}

fn time(ticks: u8) -> Timestamp {
    at(i64::from(ticks) * TICK)
}

impl Regions {
    /// `region` after `change`, which must depend on nothing but the region and `inputs`.
    fn changed(&self, region: &Interned<Seen>, inputs: impl Hash, change: impl FnOnce(&mut Region)) -> Interned<Seen> {
        let run = || {
            let mut region = region.region.clone();
            change(&mut region);
            intern(region)
        };
        self.changes.lock().unwrap().entry(hash_of((region, inputs))).or_insert_with(run).clone()
    }

    fn reconcile(&self, world: &mut World, which: usize, crashes: bool) {
        let (owner, before) = (world.regions[OWNER].clone(), world.regions[which].clone());
        let is_connected = which == REPLICA && !world.is_cut;
        let after = self.changed(&before, (is_connected.then_some(owner.snapshot), world.ticks, crashes), |region| {
            region.view = Default::default();
            if is_connected {
                region.fetch(&owner.region);
                // This has it answer in any case, as it would after a restart.
                region.view.acknowledged = None;
            }
            region.reconcile(time(world.ticks), crashes);
            if which == REPLICA && self.only_pretends {
                region.store = before.region.store.clone();
            }
        });
        let is_final = is_connected && !crashes && !self.only_pretends;
        world.kept_a_dead_key |= is_final && after.kids.iter().any(|kid| !owner.shared_kids.contains(kid));
        let has_expired = |kid: &String| !after.kids.contains(kid) && !world.revoked.contains(kid);
        world.has_expired_while_cut_off |= which == REPLICA && world.is_cut && before.kids.iter().any(has_expired);
        world.regions[which] = after;
    }
}

impl Model for Regions {
    type State = World;
    type Action = Event;

    /// A key has propagated after one tick, and expires two after it has stopped signing. Both have just become possible.
    fn init_states(&self) -> Vec<World> {
        let (owner, replica) = pair(json!({"ttl": "10s", "maxRetention": "10s", "propagationDelay": "9s"}));
        vec![World { regions: [owner, replica].map(intern), ticks: 1, ..World::default() }]
    }

    fn actions(&self, world: &World, events: &mut Vec<Event>) {
        let [requests, faults, ticks] = self.bounds;
        events.extend([OWNER, REPLICA].map(Event::Reconcile));
        events.push(if world.is_cut { Event::Heal } else { Event::Acknowledge });
        events.extend((world.ticks <= ticks).then_some(Event::Tick));
        events.extend((world.requests < requests).then_some(Event::Rotate));
        events.extend((world.requests < requests && world.revoked.is_empty()).then_some(Event::Revoke));
        if world.faults < faults {
            events.extend([Event::Cut, Event::Crash(OWNER), Event::Crash(REPLICA)]);
        }
    }

    fn next_state(&self, before: &World, event: Event) -> Option<World> {
        let mut world = before.clone();
        let [owner, replica] = &before.regions;
        match event {
            Event::Reconcile(which) | Event::Crash(which) => {
                self.reconcile(&mut world, which, event == Event::Crash(which))
            }
            Event::Tick => world.ticks += 1,
            Event::Cut | Event::Heal => world.is_cut = event == Event::Cut,
            Event::Acknowledge => {
                let inputs = (event, replica.region.answer.as_ref()?, world.ticks);
                let send = |owner: &mut Region| replica.region.clone().acknowledge(owner, time(before.ticks));
                world.regions =
                    [self.changed(owner, inputs, send), self.changed(replica, event, |it| it.answer = None)];
            }
            Event::Rotate => {
                let ask = |it: &mut Region| {
                    drop(it.annotations.insert(annotation::ROTATE.into(), before.requests.to_string()))
                };
                world.regions[OWNER] = self.changed(owner, (event, before.requests), ask);
            }
            Event::Revoke => {
                // Revoking the owner's own signer promotes a key without waiting, so it promises less.
                let kid = replica.signer.clone().filter(|kid| Some(kid) != owner.signer.as_ref())?;
                world.regions[OWNER] =
                    self.changed(owner, (event, &kid), |it| it.spec["revoke"] = json!([{"kid": kid}]));
                world.revoked.insert(kid);
            }
        }
        world.requests += u8::from(matches!(event, Event::Rotate | Event::Revoke));
        world.faults += u8::from(matches!(event, Event::Cut | Event::Crash(_)));
        // A key that signed at any moment of a tick has tokens for two more: its last signer lags, and then the ttl runs.
        for region in before.regions.iter().chain(&world.regions.clone()) {
            world.signed.extend(region.signer.clone().map(|kid| (kid, world.ticks)));
        }
        world.signed.retain(|kid, tick| *tick + 2 > world.ticks && !world.revoked.contains(kid));
        for (region, gone) in world.regions.iter().zip(&mut world.gone) {
            gone.extend(world.revoked.iter().filter(|kid| !region.kids.contains(kid)).cloned());
        }
        (world != *before).then_some(world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("no valid token is refused in any region", |_, world| {
                world.regions.iter().map(|it| &it.kids).all(|kids| world.signed.keys().all(|kid| kids.contains(kid)))
            }),
            Property::<Self>::always("a revoked key never returns", |_, world| {
                world.regions.iter().zip(&world.gone).all(|(it, gone)| gone.iter().all(|kid| !it.kids.contains(kid)))
            }),
            Property::<Self>::always("a connected replica keeps no dead key", |_, world| !world.kept_a_dead_key),
            Property::<Self>::sometimes(EXPIRES, |_, it| it.has_expired_while_cut_off),
            Property::<Self>::sometimes("a revocation reaches the replica after a fault", |_, world| {
                world.faults > 0 && !world.gone[REPLICA].is_empty()
            }),
        ]
    }
}

fn check(only_pretends: bool) {
    let depth = std::env::var("MODEL_DEPTH").map_or(1, |depth| depth.parse::<u8>().unwrap());
    let bounds = [2, depth.max(1), if depth == 0 && !only_pretends { 1 } else { 3 }];
    let model = Regions { only_pretends, bounds, ..Regions::default() };
    let checker = model.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    // No key can expire in the one tick of the shortest search.
    let properties = checker.model().properties().into_iter().filter(|it| depth > 0 || it.name != EXPIRES);
    for Property { name, expectation, .. } in properties {
        match expectation {
            Expectation::Sometimes => drop(checker.assert_any_discovery(name)),
            _ => checker.assert_no_discovery(name),
        }
    }
    println!("an owner and a replica: {} states", checker.unique_state_count());
}

#[test]
fn a_replica_and_a_partition() {
    check(false);
}

/// This is the control.
#[test]
#[should_panic(expected = "no valid token is refused in any region")]
fn a_replica_that_acknowledges_what_it_has_not_delivered_loses_tokens() {
    check(true);
}
