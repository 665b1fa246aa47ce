//! What the engine asks its caller to do, and what the caller answers.

use std::sync::Arc;

use jiff::Timestamp;
use keywheel_api::reason::Finding;
use keywheel_keys::{GeneratedKey, KeyError};
use keywheel_ring::{KeysNeeded, UnixTime};

use crate::resource::{Id, Object, Pod, Workload};

/// Every write is conditional. An object carries the `resourceVersion` that it was read at, and one without a version is
/// to be created. If either condition fails, the answer is [`RequestError::Conflict`].
#[derive(Clone)]
pub enum Action {
    /// Read the Secret that `spec.import` names.
    ReadImportSource(Id),
    /// Read a subscriber's copy that the ring remembers, and that is no longer labelled for the policy.
    ReadCopy(Id),
    /// List the unfinished pods that read any of these outputs, which are all in one namespace. A list that was made since
    /// the reconcile was asked for will do, unless it must come `after_write`, that is, after the last action.
    ListPods {
        outputs: Vec<Id>,
        after_write: bool,
    },
    /// Read a workload that no watch shows, with the object that it takes its pod template from, if there is one.
    ReadWorkload(Id),
    GenerateKeys(KeysNeeded),
    /// Have Vault make a key under each name, unless it has one, and fetch their public halves.
    CreateTransitKeys(Vec<String>, KeysNeeded),
    DeleteTransitKeys(Vec<String>),
    StoreRing(Id, Object),
    WriteOutput(Id, Object),
    /// Set an annotation on a workload's pod template, on condition that the workload still has this version.
    RestartWorkload {
        id: Id,
        resource_version: String,
        annotation: String,
        value: Timestamp,
        /// For an Argo Rollout: set its `spec.restartAt` to this, and put the annotation on the Rollout itself.
        restart_at: Option<UnixTime>,
    },
}

/// The answer to an [`Action`]. A write is answered with the object as it was stored.
#[derive(Clone)]
pub enum Response {
    /// The caller words the failure itself, since only it knows where such a Secret can come from.
    ImportSource(Result<Option<Object>, Finding>),
    Copy(Id, Result<Option<Object>, RequestError>),
    Pods(Result<Vec<Arc<Pod>>, PodsError>),
    Workload(Id, Result<Option<Workload>, WorkloadError>),
    /// No keys means that they are being made in the background, and that the engine should go on without them.
    Keys(Result<Vec<GeneratedKey>, KeyError>),
    /// Vault is not waited for. What is missing from these two answers goes on in the background, and a failure shows in
    /// [`super::Observed::transit`].
    TransitKeysCreated {
        /// Either all that were asked for, or none.
        keys: Vec<GeneratedKey>,
        /// The names under which Vault has some other sort of key.
        unfit: Vec<String>,
    },
    TransitKeysDeleted(Vec<String>),
    RingStored(Result<Object, RequestError>),
    OutputWritten(Id, Result<Object, RequestError>),
    WorkloadRestarted(Id, Result<Workload, RequestError>),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// The object has changed since it was read. Reading it again is all that is needed.
    #[error("the object changed while it was being written")]
    Conflict,
    /// The API server looked at the request and said no, in these words. They are safe to show.
    #[error("{0}")]
    Refused(String),
    /// Any other failure, in words that are safe to show. A write that fails in this way may still have landed.
    #[error("{0}")]
    Failed(String),
}

#[derive(Clone, Debug)]
pub enum PodsError {
    /// The caller has no right to list pods, or has been told not to. That is a choice, and not a fault.
    Forbidden,
    Failed {
        namespace: String,
        why: String,
    },
}

/// Why a workload could not be read, in words that are safe to show.
#[derive(Clone, Debug)]
pub struct WorkloadError {
    pub message: String,
    pub is_forbidden: bool,
}

/// How long the caller may wait for the answers to some actions. Pods and other namespaces must never delay a change to
/// the policy's own outputs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TimeLimit {
    /// They are about the policy's own objects, and are waited for.
    None,
    /// They are given up if a revocation or a forced rotation is asked for, and at this time if there is one.
    Until(Option<Timestamp>),
}
