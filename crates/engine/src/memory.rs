//! A policy's two Secrets, kept in memory. The dry runs and the tests run the engine against these.

use std::sync::Arc;

use jiff::Timestamp;
use keywheel_keys::{GeneratedKey, KeyError, KeyKind};

use super::{
    Action, Audience, Observed, Outcome, Output, Reconciler, RequestError, Response, Role, State, keyring_secret,
};
use crate::resource::{Object, Pod, Policy};

#[derive(Clone, Default)]
pub struct MemoryStore {
    pub keyring: Option<Object>,
    pub secret: Option<Object>,
    /// The Secret that `spec.import` names.
    pub import_source: Option<Object>,
    pub pods: Vec<Arc<Pod>>,
    /// The apps to judge a rotation by, in place of the pods. A dry run knows who they are, and has none of them here.
    pub audience: Option<Audience>,
}

impl MemoryStore {
    /// A store in which `state` has been stored and delivered.
    pub fn with_state(policy: &Policy, state: &State, now: Timestamp) -> Self {
        let secret = Output::new(policy, policy.secret_id(), Role::Secret, None).update(policy, state, false);
        let keyring = keyring_secret(policy, &state.ring.to_json());
        let [keyring, secret] = [Some(keyring), secret].map(|object| Some(object?.into_stored(now)));
        Self { keyring, secret, ..Self::default() }
    }

    pub fn observe(&self, policy: Policy) -> Observed {
        let mut observed = Observed::new(policy, "in-memory".into());
        observed.outputs.secret =
            Output::new(&observed.policy, observed.policy.secret_id(), Role::Secret, self.secret.clone());
        observed.keyring = Ok(self.keyring.clone());
        observed.given_audience.clone_from(&self.audience);
        observed
    }

    /// Carries out one action. `generate` makes each key that it asks for.
    pub fn apply(
        &mut self,
        action: Action,
        now: Timestamp,
        generate: &mut impl FnMut(KeyKind) -> Result<GeneratedKey, KeyError>,
    ) -> Response {
        match action {
            Action::ReadImportSource(_) => Response::ImportSource(Ok(self.import_source.clone())),
            Action::GenerateKeys(needed) => Response::Keys((0..needed.count).map(|_| generate(needed.kind)).collect()),
            Action::CreateTransitKeys(names, needed) => {
                let mut create = |name: String| {
                    let GeneratedKey { material, suffix, is_sample, .. } = generate(needed.kind).ok()?;
                    Some(GeneratedKey { suffix, is_sample, ..GeneratedKey::in_transit(needed.kind, &material, name)? })
                };
                let keys: Option<_> = names.into_iter().map(&mut create).collect();
                Response::TransitKeysCreated { keys: keys.unwrap_or_default(), unfit: Vec::new() }
            }
            Action::DeleteTransitKeys(names) => Response::TransitKeysDeleted(names),
            Action::StoreRing(_, object) => Response::RingStored(write(&mut self.keyring, object, now)),
            Action::WriteOutput(id, object) => Response::OutputWritten(id, write(&mut self.secret, object, now)),
            Action::ListPods { .. } => Response::Pods(Ok(self.pods.clone())),
            // A dry run leaves the subscribers out.
            Action::ReadCopy(id) => Response::Copy(id, Ok(None)),
            Action::ReadWorkload(id) => Response::Workload(id, Ok(None)),
            Action::RestartWorkload { .. } => unreachable!("no workload was observed"),
        }
    }

    /// Runs a whole reconcile, in which every write lands at `now`.
    pub fn reconcile(
        &mut self,
        policy: Policy,
        now: Timestamp,
        mut generate: impl FnMut(KeyKind) -> Result<GeneratedKey, KeyError>,
    ) -> Outcome {
        let mut reconciler = Reconciler::new(self.observe(policy), now);
        while let Some(actions) = reconciler.next_actions(now) {
            for action in actions {
                reconciler.record(self.apply(action, now, &mut generate));
            }
        }
        reconciler.finish()
    }
}

/// Replaces `stored` with `object`, on condition that `object` was made from the version that is stored.
pub(crate) fn write(stored: &mut Option<Object>, object: Object, now: Timestamp) -> Result<Object, RequestError> {
    let version = stored.as_ref().map_or("", |stored| &stored.metadata.resource_version);
    if object.metadata.resource_version != version {
        return Err(RequestError::Conflict);
    }
    Ok(stored.insert(object.into_stored(now)).clone())
}

impl Object {
    /// The object with a new version, and with `now` as the time of the operator's last write.
    ///
    /// The version is a digest of the contents rather than a count. Two stores with the same contents are then equal,
    /// however they came about, which keeps the number of states in the model check down.
    pub(crate) fn into_stored(mut self, now: Timestamp) -> Self {
        self.metadata.resource_version.clear();
        self.metadata.set_written_at(now.into());
        let contents = serde_json::to_vec(&self).expect("an object has only strings for map keys");
        self.metadata.resource_version = keywheel_keys::digest([contents.as_slice()]);
        self
    }
}
