//! Everything that can happen next: an operator's request, a person's request, a fault, or the passing of time.

use std::sync::Arc;

use keywheel_api::{KeyState, names::condition};
use serde_json::json;

use super::{
    Scenario, TICK, World,
    cluster::{Cluster, Deployment, Slot, Spec, Stored, hash_of, intern_status},
    judge::{Breach, Judge},
    operator::{Delivery, Operator},
    verifiers::Verifiers,
};
use crate::tests::key_of;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Operator,
    Rival,
    Request(Request),
    Fault(Fault),
    Tick,
    /// Somebody sends the verifiers a token with a made-up kid.
    StrayToken,
    /// The Deployment replaces its pod, as its changed template asks.
    RollOut,
    /// The faults stop for good, and the judge sees whether the policy recovers.
    Recover,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request {
    Rotate,
    /// Revokes the key that the Secret signs with.
    Revoke,
    /// Revokes the key that was retired last.
    RevokeRetired,
    /// Runs the command in a conflict's message.
    TakeKeys,
    LowerSettings,
    RestartPod,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// A second operator begins a reconcile.
    Rival,
    /// The operator dies just before a write or its report.
    Crash,
    /// Time passes in the middle of a reconcile, so its reads are stale and its writes are late.
    Stall,
    FailedWrite,
    LostReply,
    /// The Secret cannot be written from now on, until it is mended.
    BrokenSecret,
    MendedSecret,
    DeleteRing,
    DeleteSecret,
    DeleteBoth,
    RestoreRing,
    RestoreSecret,
    /// Both Secrets are restored, and a GitOps tool takes the revocations out of the spec.
    RestoreBoth,
    /// The policy is restored too, and so has no status.
    RestoreNamespace,
}

impl Scenario {
    /// A policy with its first keys, a tick after they were delivered. They are also what every restore brings back.
    pub fn start(&self) -> World {
        let is_slow = self.requests.1.contains(&Request::LowerSettings);
        let spec =
            Spec { is_slow, has_subscriber: self.has_subscriber, publishing: self.publishing, ..Spec::default() };
        let mut cluster = Cluster { spec, ..Cluster::default() };
        if self.has_subscriber {
            let labels = json!({"keywheel.dev/policy": "auth", "keywheel.dev/from": "home"});
            let placeholder =
                json!({"metadata": {"name": "copy", "namespace": "subscriber", "labels": labels}, "type": "Opaque"});
            cluster.copy = Some(Stored::new(serde_json::from_value(placeholder).unwrap(), cluster.now(), true));
        }
        let mut judge = Judge::default();
        Operator::reconcile(&mut cluster, &mut judge, &self.memo);
        let pod_read = cluster.secret.clone().unwrap();
        cluster.deployment =
            self.pod.map(|kind| Deployment { kind, mark: None, pod_mark: None, pod_started: 1, pod_read });
        judge.pass_time(&mut cluster, 2 * TICK);
        Operator::reconcile(&mut cluster, &mut judge, &self.memo);
        cluster.backup = [cluster.keyring.clone(), cluster.secret.clone()];
        judge.pass_time(&mut cluster, TICK);

        let (operator, rival) = Default::default();
        let (requests_left, faults_left, ticks_left) = (self.requests.0, self.faults.0, self.ticks);
        let verifiers = self.publishing.map(|_| Verifiers::new(&cluster));
        World { cluster, operator, rival, judge, verifiers, requests_left, faults_left, ticks_left, is_over: false }
    }

    pub fn possible_events(&self, world: &World) -> Vec<Event> {
        if world.is_over {
            return Vec::new();
        }
        let (cluster, is_idle) = (&world.cluster, world.operator == Operator::Idle);
        let is_running = matches!(world.operator, Operator::Running { .. });
        let can_request = |request: &&Request| match request {
            Request::Rotate => true,
            Request::RevokeRetired => retired(cluster).is_some_and(|kid| !cluster.spec.revoke.contains(&kid)),
            Request::Revoke => signer(cluster).is_some_and(|kid| !cluster.spec.revoke.contains(&kid)),
            Request::TakeKeys => take_keys(cluster).is_some(),
            Request::LowerSettings => cluster.spec.is_slow,
            Request::RestartPod => cluster.secret.is_some(),
        };
        let can_happen = |fault: &&Fault| match fault {
            Fault::Rival => world.rival == Operator::Idle,
            Fault::Crash => is_running,
            Fault::Stall => !is_idle && world.ticks_left > 0,
            Fault::FailedWrite | Fault::LostReply => world.operator.is_about_to_write(),
            _ => true,
        };
        let mut events = vec![Event::Operator];
        events.extend((world.rival != Operator::Idle).then_some(Event::Rival));
        let may_tick = is_idle && world.ticks_left > 0 && (self.publishing.is_none() || self.has_caught_up(cluster));
        events.extend(self.publishing.map(|_| Event::StrayToken));
        events.extend(may_tick.then_some(Event::Tick));
        events.extend(cluster.secret_is_broken.then_some(Event::Fault(Fault::MendedSecret)));
        events.extend(cluster.deployment.as_ref().filter(|it| !it.is_rolled_out()).map(|_| Event::RollOut));
        // The operator reads the policy last and only once, so an edit during a reconcile is the same as one before or after
        // it. The rival is the operator that goes on with an old policy. A pod can restart between any two requests.
        let is_in_time = |request: &&Request| is_idle || (is_running && **request == Request::RestartPod);
        if world.requests_left > 0 {
            events.extend(self.requests.1.iter().filter(is_in_time).filter(can_request).copied().map(Event::Request));
        }
        if world.faults_left > 0 {
            events.extend(self.faults.1.iter().filter(can_happen).copied().map(Event::Fault));
        }
        events.extend((is_idle && world.rival == Operator::Idle && world.ticks_left == 0).then_some(Event::Recover));
        events
    }

    /// Whether a reconcile would change nothing. A verifier can only be as prompt as the operator is.
    fn has_caught_up(&self, cluster: &Cluster) -> bool {
        let mut after = cluster.clone();
        Operator::reconcile(&mut after, &mut Judge::default(), &self.memo);
        after == *cluster
    }

    pub fn apply(&self, world: &mut World, event: Event) {
        let World { cluster, operator, rival, judge, verifiers, .. } = world;
        match event {
            Event::Operator => operator.step(cluster, judge, &self.memo, Delivery::Works),
            Event::Rival => rival.step(cluster, judge, &self.memo, Delivery::Works),
            Event::Tick => {
                verifiers.iter_mut().for_each(|verifiers| verifiers.send_tokens(cluster, judge));
                judge.pass_time(cluster, TICK);
                verifiers.iter_mut().for_each(|verifiers| verifiers.time_passed(cluster));
                world.ticks_left -= 1;
            }
            Event::RollOut => restart_pod(cluster, judge),
            Event::Request(request) => {
                world.requests_left -= 1;
                make_request(request, cluster, judge);
            }
            Event::StrayToken => verifiers.iter_mut().for_each(|verifiers| verifiers.fetch(cluster)),
            Event::Fault(fault) => {
                world.faults_left -= u8::from(fault != Fault::MendedSecret);
                self.inflict(fault, world);
            }
            Event::Recover => {
                let recovers = self.recovers(cluster);
                world.is_over = true;
                world.judge.breach = (!recovers).then_some(Breach::Stuck);
            }
        }
    }

    fn inflict(&self, fault: Fault, world: &mut World) {
        let World { cluster, operator, rival, judge, .. } = world;
        let now = cluster.now();
        let [ring, secret]: [Slot; 2] = cluster.backup.clone();
        let restored = |backup: Slot| backup.map(|stored| Stored::new(stored.object.clone(), now, false));
        let before = cluster.clone();
        match fault {
            Fault::Rival => return rival.step(cluster, judge, &self.memo, Delivery::Works),
            Fault::Crash => return *operator = Operator::Idle,
            Fault::Stall => return self.apply(world, Event::Tick),
            Fault::FailedWrite => return operator.step(cluster, judge, &self.memo, Delivery::Fails),
            Fault::LostReply => return operator.step(cluster, judge, &self.memo, Delivery::LosesReply),
            Fault::BrokenSecret => return cluster.secret_is_broken = true,
            Fault::MendedSecret => return cluster.secret_is_broken = false,
            Fault::DeleteRing => cluster.keyring = None,
            Fault::DeleteSecret => cluster.secret = None,
            Fault::DeleteBoth => (cluster.keyring, cluster.secret) = (None, None),
            Fault::RestoreRing => cluster.keyring = restored(ring),
            Fault::RestoreSecret => cluster.secret = restored(secret),
            Fault::RestoreBoth | Fault::RestoreNamespace => {
                (cluster.keyring, cluster.secret) = (restored(ring), restored(secret));
                // A revocation that no operator has reported yet is simply withdrawn, which is not what this is about.
                let status = cluster.status.clone();
                cluster.spec.revoke.retain(|kid| status.keys.iter().any(|key| key.kid == **kid));
                if fault == Fault::RestoreNamespace {
                    (cluster.spec.rotate, cluster.status) = (0, intern_status(Default::default()));
                }
            }
        }
        judge.tampered(&before, cluster);
    }

    /// Whether, with no more faults, a person who restarts the pod and answers any conflict gets a whole rotation.
    fn recovers(&self, cluster: &Cluster) -> bool {
        let key = hash_of(cluster);
        if let Some(known) = self.memo.recoveries.lock().unwrap().get(&key) {
            return *known;
        }
        let (mut cluster, mut judge) = (Cluster { secret_is_broken: false, ..cluster.clone() }, Judge::default());
        let mut first_signer = None;
        let recovers = (0..8).any(|_| {
            Operator::reconcile(&mut cluster, &mut judge, &self.memo);
            if take_keys(&cluster).is_some() {
                make_request(Request::TakeKeys, &mut cluster, &mut judge);
            } else if first_signer.is_none() {
                first_signer = signer(&cluster);
                // A revocation of a key that has been lost is reported until it is removed.
                (cluster.spec.rotate, cluster.spec.revoke) = (u8::MAX, Vec::new());
            }
            cluster.time += 10 * TICK;
            restart_pod(&mut cluster, &mut judge);
            let status = &cluster.status;
            let is_healthy = status.is_true(condition::READY) && !status.is_true(condition::DEGRADED);
            is_healthy
                && first_signer.is_some()
                && signer(&cluster).as_deref().map(key_of) != first_signer.as_deref().map(key_of)
                && status.keys.iter().all(|key| key.state != KeyState::Retired)
        });
        self.memo.recoveries.lock().unwrap().insert(key, recovers);
        recovers
    }
}

fn signer(cluster: &Cluster) -> Option<Arc<str>> {
    cluster.secret.as_ref()?.view.signer.clone()
}

fn retired(cluster: &Cluster) -> Option<Arc<str>> {
    cluster.status.keys.iter().find(|key| key.state == KeyState::Retired).map(|key| key.kid.as_str().into())
}

/// The value in the command that a conflict's message offers, if it has not been run yet.
fn take_keys(cluster: &Cluster) -> Option<Arc<str>> {
    let value = cluster.status.condition(condition::STALLED)?.message.split_once("take-keys=")?.1.lines().next()?;
    Some(value.into()).filter(|value| cluster.spec.take_keys.as_ref() != Some(value))
}

fn make_request(request: Request, cluster: &mut Cluster, judge: &mut Judge) {
    match request {
        Request::Rotate => cluster.spec.rotate += 1,
        Request::Revoke | Request::RevokeRetired => {
            let kid = if request == Request::Revoke { signer(cluster) } else { retired(cluster) }.unwrap();
            judge.revoke(kid.clone());
            cluster.spec.revoke.push(kid);
        }
        Request::TakeKeys => cluster.spec.take_keys = take_keys(cluster),
        Request::LowerSettings => {
            judge.lower_settings(cluster);
            cluster.spec.is_slow = false;
        }
        Request::RestartPod => restart_pod(cluster, judge),
    }
}

fn restart_pod(cluster: &mut Cluster, judge: &mut Judge) {
    let Some((deployment, secret)) = cluster.deployment.as_mut().zip(cluster.secret.clone()) else { return };
    judge.stop_using(&deployment.pod_read.view, cluster.time, 0);
    (deployment.pod_mark, deployment.pod_started, deployment.pod_read) = (deployment.mark, cluster.time, secret);
}
