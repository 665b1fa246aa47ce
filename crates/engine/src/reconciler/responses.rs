//! What a reconcile makes of the caller's answers.

use std::mem::replace;

use keywheel_api::reason::{Finding, Reason};
use keywheel_keys::{GeneratedKey, KeyError};

use super::{Look, Phase, Reconciler, blocked};
use crate::{
    Output, RequestError, Response, Role, Step, import,
    metadata::{UNDONE, has_right_owner, items_finding, owner_finding},
    resource::{Id, Object, Workload},
    storage::keyring::OpenedRing,
};

impl Reconciler {
    pub fn record(&mut self, response: Response) {
        match response {
            // A source that cannot be read must not stop an expiry or a revocation, so it is a finding and no failure.
            Response::ImportSource(source) => {
                match import::read_source(&self.observed.policy, self.state().map(|state| &state.ring), source) {
                    Some(Ok(imported)) => self.imported = Some(imported),
                    refused => self.observed.findings.extend(refused.and_then(Result::err)),
                }
            }
            Response::Copy(_, Ok(None)) => {}
            Response::Copy(id, copy) => {
                self.observed.outputs.others.push(Output::read(&self.observed.policy, id, Role::Unlabelled, copy));
                self.observed.outputs.others.sort_by_key(|it| (it.role == Role::Unlabelled).then(|| it.id.clone()));
            }
            Response::Pods(pods) => {
                let Look::Taken(look) = &mut self.look else { panic!("no pods were asked for") };
                look.add(pods);
            }
            Response::Workload(id, workload) => self.observed.add_workload(id, workload),
            Response::Keys(keys) => self.keys_generated(keys),
            Response::TransitKeysCreated { keys, unfit } => self.transit_keys_created(keys, unfit),
            Response::TransitKeysDeleted(names) => self.transit_keys_deleted(&names),
            Response::RingStored(result) => self.ring_stored(result),
            Response::OutputWritten(id, result) => self.output_written(&id, result),
            Response::WorkloadRestarted(id, result) => self.workload_restarted(&id, result),
        }
    }

    pub(super) fn keys_generated(&mut self, keys: Result<Vec<GeneratedKey>, KeyError>) {
        let Phase::AwaitKeys(step) = replace(&mut self.phase, Phase::Plan) else { panic!("no keys were asked for") };
        match keys {
            Ok(keys) if keys.is_empty() => self.phase = Phase::Store(step),
            Ok(keys) => self.generated_keys.extend(keys),
            Err(why) => self.phase = blocked(format!("cannot generate a key: {why}")),
        }
    }

    fn ring_stored(&mut self, result: Result<Object, RequestError>) {
        let step = match replace(&mut self.phase, Phase::Deliver { done: None, unchanged: None }) {
            Phase::AwaitStore(step) => step,
            Phase::AwaitNames(then) => return self.names_stored(result, *then),
            _ => panic!("no ring was to be stored"),
        };
        let keyring = match result {
            Ok(keyring) => keyring,
            Err(RequestError::Conflict) => return self.interrupt(),
            Err(error) => return self.ring_not_stored(step, error.to_string()),
        };
        let Step { state: Some(state), records, .. } = step else { panic!("the step had no ring to store") };
        if records.iter().any(|record| record.action == Reason::KeyRevoked) {
            self.look = Look::WantedAfterWrite;
        }
        if !records.is_empty() {
            // A change of keys does not wait for the end of a pause.
            let contested = self.observed.outputs.others.iter_mut().filter(|output| output.is_contested);
            contested.for_each(|output| output.is_postponed = false);
        }
        let rewrite = self.keyring_rewrite(&state.ring);
        let is_undone = !self.keyring_lacks_metadata && !has_right_owner(&self.observed.policy, &keyring.metadata);
        self.observed.keyring = Ok(Some(keyring));
        if is_undone {
            self.give_up_keyring_metadata(UNDONE);
        } else {
            self.changes.rewrites.extend(rewrite);
        }
        self.changes.ring_stored(replace(&mut self.ring, OpenedRing::Absent), records, &state);
        self.observed.prepare_outputs(&state);
        self.ring = OpenedRing::Stored(state);
    }

    /// Sends the same ring again without the change of metadata, if there was one. That is safe even if the first write has
    /// landed, since both are conditional on the same version.
    fn ring_not_stored(&mut self, mut step: Step, why: String) {
        let write = |with_metadata| self.observed.keyring_update(self.changed_ring(&step), &self.ring, with_metadata);
        if self.keyring_lacks_metadata || write(true) == write(false) {
            self.phase = blocked(why);
            return;
        }
        step.findings.push(self.give_up_keyring_metadata(&why));
        self.phase = Phase::Store(step);
    }

    fn give_up_keyring_metadata(&mut self, cause: &str) -> Finding {
        let (policy, id) = (&self.observed.policy, self.observed.policy.keyring_id());
        let finding = match self.observed.keyring().is_some_and(|it| has_right_owner(policy, &it.metadata)) {
            true => items_finding(&id, cause),
            false => owner_finding(policy, &id, cause),
        };
        self.keyring_lacks_metadata = true;
        self.observed.findings.push(finding.clone());
        finding
    }

    fn output_written(&mut self, id: &Id, result: Result<Object, RequestError>) {
        let rewrite = self.observed.outputs.iter().find(|it| it.id == *id).and_then(|it| self.output_rewrite(it));
        let (policy, was_written) = (&self.observed.policy, self.observed.own_outputs_were_written());
        let Some(output) = self.observed.outputs.find_mut(id) else { return };
        match result {
            Ok(object) => {
                let written = &output.object.insert(object).metadata.clone();
                let Some(state) = self.ring.state() else { return };
                output.give_up_undone_metadata(policy, state, was_written);
                let is_damaged = self.damaged_outputs.contains(id);
                self.changes.rewrites.extend(rewrite.filter(|_| is_damaged || !output.lacks_metadata()));
                if is_damaged && output.is_up_to_date(&state.rendered) {
                    let what = format!("{output} was deleted or edited, and is rebuilt");
                    self.changes.announce(Reason::OutputRepaired, &what, state, written);
                    self.damaged_outputs.retain(|damaged| damaged != id);
                }
                if state.ring.gaps().iter().any(|gap| gap.until.is_none() && gap.output == Some(id.key())) {
                    (self.look, self.changes.outputs_changed) = (Look::WantedAfterWrite, true);
                }
            }
            // A replica writes its placeholder too. Neither it nor a verifier must be able to keep a reconcile from ending.
            Err(RequestError::Conflict)
                if matches!(output.role, Role::Replica | Role::Published | Role::SharedPublic) =>
            {
                output.is_postponed = true;
            }
            // Nor must a rival that has already undone this reconcile's repair, or it would never be reported.
            Err(RequestError::Conflict) if output.is_contested && self.round > 0 => output.is_postponed = true,
            Err(RequestError::Conflict) if output.role.blocks_rotation() => self.interrupt(),
            // Whatever changed the object will come in on the watch, and start another reconcile.
            Err(RequestError::Conflict) => {}
            Err(error) => match self.ring.state().is_some_and(|it| output.fall_back(policy, it, was_written, &error)) {
                true => self.repeats_stage = true,
                false => output.failure = Some(error),
            },
        }
    }

    fn workload_restarted(&mut self, id: &Id, result: Result<Workload, RequestError>) {
        let consumer = self.observed.consumers.iter_mut().find(|consumer| consumer.id == *id);
        let outputs = &self.observed.outputs;
        let Some((consumer, state)) = consumer.zip(self.ring.state()) else { return };
        match result {
            Ok(mut workload) => {
                let what = format!("restarted {id}, so that its pods read the present keys");
                self.changes.announce(Reason::WorkloadRestarted, &what, state, &workload.metadata);
                workload.referenced = consumer.workload.referenced.take();
                (consumer.workload, consumer.was_restarted) = (workload, true);
            }
            Err(RequestError::Conflict) if consumer.may_sign(outputs) => self.interrupt(),
            Err(RequestError::Conflict) => {}
            Err(error) => consumer.failure = Some(error),
        }
    }
}
