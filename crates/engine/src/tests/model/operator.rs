//! An operator, one request at a time. It reads in the order that [`Observed`] asks for, and then runs the real engine.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, LazyLock, Mutex},
};

use keywheel_api::{Algorithm, JwtSecretPolicyStatus};
use keywheel_keys::{GeneratedKey, KeyKind, Material};

use super::{
    cluster::{Cluster, Deployment, Interned, Slot, Stored, copy_id, deployment_id, hash_of, intern_status},
    judge::{Judge, Milestone},
};
use crate::{
    Action, Consumer, Observed, Output, Reconciler, RequestError, Response, Role,
    resource::{Kind, with_short_history},
};

/// The first key pair that is made is the same in every state, and so is the second, so that equal states look equal.
static KEY_PAIRS: LazyLock<Vec<Material>> =
    LazyLock::new(|| (0..64).map(|_| KeyKind::new(Algorithm::EdDSA, None).generate().unwrap().material).collect());

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum Operator {
    #[default]
    Idle,
    HasReadOutputs(Reads),
    HasReadRing(Reads),
    /// `policy` is the version of the policy that it read, which its write of the status is conditional on.
    Running {
        progress: Interned<Progress>,
        policy: u64,
        undisturbed: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Reads {
    secret: Slot,
    copy: Slot,
    deployment: Option<Deployment>,
    keyring: Slot,
    /// The cluster as this operator last left it. If that is still how it is at the end, the reconcile saw the truth.
    undisturbed: u64,
}

/// The engine between two requests.
pub enum Progress {
    /// The actions that have yet to be carried out, in order.
    Acting(Box<Reconciler>, Vec<Action>),
    /// The status to write, if the reconcile got that far, and whether nothing failed.
    Finished(Option<Interned<JwtSecretPolicyStatus>>, bool),
}

/// What becomes of a write.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub enum Delivery {
    Works,
    Fails,
    /// It lands, and the operator is told that it failed.
    LosesReply,
}

/// The engine is a pure function of what it has been told, so each of its steps is run once, however many states need it.
#[derive(Default)]
pub struct Memo {
    steps: Mutex<HashMap<u64, Interned<Progress>>>,
    writes: Mutex<HashMap<u64, Interned<Stored>>>,
    pub recoveries: Mutex<HashMap<u64, bool>>,
    milestones: Mutex<HashSet<Milestone>>,
}

impl Memo {
    pub fn len(&self) -> usize {
        self.steps.lock().unwrap().len()
    }

    pub fn reach(&self, milestone: Milestone) {
        self.milestones.lock().unwrap().insert(milestone);
    }

    pub fn has_reached(&self, milestone: Milestone) -> bool {
        self.milestones.lock().unwrap().contains(&milestone)
    }

    fn step(&self, key: u64, run: impl FnOnce() -> Progress) -> Interned<Progress> {
        self.steps.lock().unwrap().entry(key).or_insert_with(|| Interned(key, Arc::new(run()))).clone()
    }
}

impl Operator {
    /// Whether its next request is a write of the ring or of an output.
    pub fn is_about_to_write(&self) -> bool {
        let Self::Running { progress, .. } = self else { return false };
        matches!(&**progress, Progress::Acting(_, actions) if matches!(actions[0], Action::StoreRing(..) | Action::WriteOutput(..)))
    }

    /// Makes its next request.
    pub fn step(&mut self, cluster: &mut Cluster, judge: &mut Judge, memo: &Memo, delivery: Delivery) {
        let before = hash_of(&*cluster);
        let policy_now = hash_of((&cluster.spec, &cluster.status));
        *self = match std::mem::take(self) {
            Self::Idle => {
                let Cluster { secret, copy, deployment, .. } = cluster.clone();
                Self::HasReadOutputs(Reads { secret, copy, deployment, keyring: None, undisturbed: before })
            }
            Self::HasReadOutputs(reads) => Self::HasReadRing(Reads { keyring: cluster.keyring.clone(), ..reads }),
            Self::HasReadRing(reads) => {
                let Reads { secret, copy, deployment, keyring, undisturbed } = &reads;
                let key = hash_of((secret, copy, deployment, keyring, policy_now, cluster.now(), cluster.keys_made));
                let progress = memo.step(key, || {
                    advance(Reconciler::new(observe(&reads, cluster), cluster.now()), Vec::new(), cluster)
                });
                let undisturbed = if *undisturbed == before { before } else { 0 };
                Self::Running { progress, policy: policy_now, undisturbed }
            }
            Self::Running { progress, policy, undisturbed } => match &*progress {
                Progress::Acting(reconciler, actions) => {
                    let (answer, respond) = carry_out(&actions[0], progress.0, cluster, judge, memo, delivery);
                    let progress = memo.step(hash_of((progress.0, answer, cluster.now())), || {
                        let mut reconciler = (**reconciler).clone();
                        reconciler.record(respond());
                        advance(reconciler, actions[1..].to_vec(), cluster)
                    });
                    let undisturbed = if undisturbed == before { hash_of(&*cluster) } else { 0 };
                    Self::Running { progress, policy, undisturbed }
                }
                Progress::Finished(status, succeeded) => {
                    if let Some(status) = status
                        && policy == policy_now
                    {
                        cluster.status = status.clone();
                        if undisturbed == before {
                            judge.reconciled(cluster, *succeeded, memo);
                        }
                    }
                    Self::Idle
                }
            },
        };
        // Making keys, listing no pods and reading an unlabelled workload touch nothing that anything else can see, so they are
        // not steps of their own.
        if let Self::Running { progress, .. } = self
            && let Progress::Acting(_, actions) = &**progress
            && (matches!(actions[0], Action::GenerateKeys(_) | Action::ReadWorkload(_))
                || matches!(actions[0], Action::ListPods { .. }) && cluster.deployment.is_none())
        {
            self.step(cluster, judge, memo, Delivery::Works);
        }
    }

    pub fn reconcile(cluster: &mut Cluster, judge: &mut Judge, memo: &Memo) {
        let mut operator = Self::Idle;
        operator.step(cluster, judge, memo, Delivery::Works);
        while operator != Self::Idle {
            operator.step(cluster, judge, memo, Delivery::Works);
        }
    }
}

fn observe(reads: &Reads, cluster: &Cluster) -> Observed {
    let object = |slot: &Slot| slot.as_ref().map(|stored| stored.object.clone());
    let mut policy = cluster.policy();
    policy.status = with_short_history(policy.status);
    let mut observed = Observed::new(policy, format!("ring-{}-{}", cluster.time, cluster.keys_made));
    let policy = &observed.policy;
    observed.outputs.secret = Output::new(policy, policy.secret_id(), Role::Secret, object(&reads.secret));
    observed.outputs.others.extend(match cluster.spec.publishing {
        Some(_) => {
            let id = policy.id.beside(Kind::ConfigMap, "auth-jwks");
            Some(Output::new(policy, id, Role::Published, object(&reads.copy)))
        }
        None => object(&reads.copy).map(|copy| Output::new(policy, copy_id(), Role::SharedSecret, Some(copy))),
    });
    let consumer = |deployment: &Deployment| Consumer::new(&policy.id, deployment_id(), deployment.workload(), true);
    observed.consumers.extend(reads.deployment.as_ref().and_then(consumer));
    observed.keyring = Ok(object(&reads.keyring));
    // This stands for the look that follows each change, and for those that are repeated while anything waits.
    observed.look_is_due = reads.deployment.is_some();
    observed
}

fn advance(mut reconciler: Reconciler, unanswered: Vec<Action>, cluster: &Cluster) -> Progress {
    match Some(unanswered).filter(|actions| !actions.is_empty()).or_else(|| reconciler.next_actions(cluster.now())) {
        Some(actions) => Progress::Acting(Box::new(reconciler), actions),
        None => {
            let outcome = reconciler.finish();
            let status = outcome.report(cluster.now()).map(|report| intern_status(report.status));
            Progress::Finished(status, !outcome.needs_retry())
        }
    }
}

type Respond = Box<dyn FnOnce() -> Response>;

/// Returns a hash of the response, and a way to build the response, which is needed only if that hash is new.
fn carry_out(
    action: &Action,
    step: u64,
    cluster: &mut Cluster,
    judge: &mut Judge,
    memo: &Memo,
    delivery: Delivery,
) -> (u64, Respond) {
    match action {
        Action::GenerateKeys(needed) => {
            let (kind, first) = (needed.kind, cluster.keys_made);
            cluster.keys_made += u8::try_from(needed.count).unwrap();
            let key = move |number| GeneratedKey {
                kind,
                material: match kind.algorithm.is_hmac() {
                    true => Material::Hmac(format!("key-{number}").into()),
                    false => KEY_PAIRS[usize::from(number)].clone(),
                },
                is_sample: false,
                transit: None,
                suffix: format!("k{number}"),
            };
            let numbers = first..cluster.keys_made;
            (first.into(), Box::new(move || Response::Keys(Ok(numbers.map(key).collect()))))
        }
        Action::ListPods { outputs, .. } => {
            let deployment = cluster.deployment.clone().filter(|_| outputs[0].namespace() == "home");
            let answer = hash_of(&deployment);
            (answer, Box::new(move || Response::Pods(Ok(deployment.iter().map(|app| Arc::new(app.pod())).collect()))))
        }
        Action::StoreRing(id, object) | Action::WriteOutput(id, object) => {
            let (id, is_ring, now) = (id.clone(), matches!(action, Action::StoreRing(..)), cluster.now());
            let is_broken = cluster.secret_is_broken && id.name() == "auth";
            let old = cluster.slot_mut(&id).clone();
            let version = old.as_ref().map_or("", |stored| &stored.object.metadata.resource_version);
            let failure = || Err(RequestError::Failed("the write failed".into()));
            // A write with no version is a creation. One with the version "*" has no condition, which only a mutant sends.
            let result = if delivery == Delivery::Fails || is_broken {
                failure()
            } else if ![version, "*"].contains(&object.metadata.resource_version.as_str()) {
                memo.reach(Milestone::WriteConflicted);
                Err(RequestError::Conflict)
            } else {
                let store = || Stored::new(object.clone(), now, true);
                let new = memo.writes.lock().unwrap().entry(hash_of((step, now))).or_insert_with(store).clone();
                if is_ring {
                    judge.ring_stored(&new)
                } else {
                    judge.output_written(cluster, old.as_deref(), &new, memo)
                };
                *cluster.slot_mut(&id) = Some(new.clone());
                if delivery == Delivery::LosesReply { failure() } else { Ok(new) }
            };
            let answer = hash_of(result.as_ref().map_err(|error| *error == RequestError::Conflict));
            let respond = move || match result.map(|stored| stored.object.clone()) {
                result if is_ring => Response::RingStored(result),
                result => Response::OutputWritten(id, result),
            };
            (answer, Box::new(respond))
        }
        Action::RestartWorkload { id, resource_version, value, .. } => {
            let (id, mut restarted) = (id.clone(), None);
            if let Some(deployment) = cluster.deployment.as_mut().filter(|app| app.version() == *resource_version) {
                deployment.mark = Some(*value);
                restarted = Some(deployment.clone());
                cluster.restarts += 1;
                memo.reach(Milestone::Restarted);
            }
            let answer = hash_of(&restarted);
            let result = move || restarted.map(|app| app.workload()).ok_or(RequestError::Conflict);
            (answer, Box::new(move || Response::WorkloadRestarted(id, result())))
        }
        // A labelled Deployment has been observed already, so this one is unlabelled, and the engine has no use for it.
        Action::ReadWorkload(id) => {
            let id = id.clone();
            (0, Box::new(move || Response::Workload(id, Ok(None))))
        }
        Action::ReadImportSource(_)
        | Action::ReadCopy(_)
        | Action::CreateTransitKeys(..)
        | Action::DeleteTransitKeys(_) => {
            unreachable!("the model imports nothing, has no Vault, and lets no copy lose its labels")
        }
    }
}
