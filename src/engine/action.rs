//! What the engine asks its caller to do, and what the caller answers.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;

use crate::{
    api::reason::Finding,
    jose::{GeneratedKey, KeyError},
    resource::{Id, Meta, Object, Workload},
    ring::KeysNeeded,
};

/// Every write is conditional. An object carries the `resourceVersion` that it was read at, and one without a version is
/// to be created. If either condition fails, the answer is [`RequestError::Conflict`].
#[derive(Clone)]
pub enum Action {
    /// Read the Secret that `spec.import` names.
    ReadImportSource(Id),
    /// List the unfinished pods that a workload's selector matches.
    ListPods {
        workload: Id,
        selector: LabelSelector,
    },
    GenerateKeys(KeysNeeded),
    StoreRing(Id, Object),
    WriteOutput(Id, Object),
    /// Set an annotation on a workload's pod template, on condition that the workload still has this version.
    RestartWorkload {
        id: Id,
        resource_version: String,
        annotation: String,
        value: Timestamp,
    },
}

/// The answer to an [`Action`]. A write is answered with the object as it was stored.
#[derive(Clone)]
pub enum Response {
    /// The caller words the failure itself, since only it knows where such a Secret can come from.
    ImportSource(Result<Option<Object>, Finding>),
    Pods(Id, Result<Vec<Meta>, RequestError>),
    /// No keys means that they are being made in the background, and that the engine should go on without them.
    Keys(Result<Vec<GeneratedKey>, KeyError>),
    RingStored(Result<Object, RequestError>),
    OutputWritten(Id, Result<Object, RequestError>),
    WorkloadRestarted(Id, Result<Workload, RequestError>),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// The object has changed since it was read. Reading it again is all that is needed.
    #[error("the object changed while it was being written")]
    Conflict,
    /// Any other failure, in words that are safe to show. A write that fails in this way may still have landed.
    #[error("{0}")]
    Failed(String),
}
