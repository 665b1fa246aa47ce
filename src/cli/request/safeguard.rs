//! Keeps a deploy from undoing a revocation that the operator has yet to store. The engine's `requests` is the other half.

use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::Secret;
use keywheel_api::{
    JwtSecretPolicy, Revoke,
    names::{self, annotation},
};
use keywheel_keys::digest;
use kube::{ResourceExt, core::PartialObjectMeta};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::{RETRY, change::Goal, ownership::release};
use crate::cli::{
    cluster::{Cluster, refused},
    policy::{has_observed, is_observed, status_of},
    screen::note,
};

/// An operator that is running has stored a revocation well within this time.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// How many times a request is put back after a deploy has removed it.
const MAX_RENEWALS: u32 = 5;

pub struct Safeguard {
    /// The name of the annotation that lists the kids. It has a digest of the list in it, so that no other request and no
    /// manifest that was exported earlier can overwrite it.
    name: String,
    /// Every annotation of the request, as a merge patch.
    annotations: Value,
    renewals: u32,
}

impl Safeguard {
    /// For a request that revokes keys, adds their list to its `annotations`, and removes the lists whose keys are gone.
    pub fn add_to(annotations: &mut Value, goal: &Goal, policy: &JwtSecretPolicy) -> Option<Self> {
        if goal.revoked.is_empty() {
            return None;
        }
        let entry = |kid: &String| Revoke { kid: kid.clone(), at: goal.deadline.map(Into::into) };
        let list = json!(goal.revoked.iter().map(entry).collect::<Vec<_>>()).to_string();
        let name = format!("{}{}", annotation::REVOCATION_PREFIX, digest([list.as_bytes()]));
        annotations[&name] = list.into();
        let safeguard = Self { name, annotations: annotations.clone(), renewals: 0 };

        let status = status_of(policy);
        let is_gone = |entry: &Revoke| is_observed(policy) && status.key_named(&entry.kid).is_none();
        for (name, list) in policy.annotations() {
            let is_spent = || serde_json::from_str::<Vec<Revoke>>(list).is_ok_and(|list| list.iter().all(is_gone));
            if name.starts_with(annotation::REVOCATION_PREFIX) && *name != safeguard.name && is_spent() {
                annotations[name] = Value::Null;
            }
        }
        Some(safeguard)
    }

    /// Leaves a copy of the request on the key ring's Secret, unless the operator stores the revocation at once.
    pub async fn copy_unless_stored(&self, cluster: &Cluster, goal: &Goal, patched: &JwtSecretPolicy) {
        let (name, start) = (patched.name_any(), Instant::now());
        for polls in 0.. {
            let status = cluster.policy(&name).await.map(|policy| status_of(&policy)).unwrap_or_default();
            if has_observed(status.observed_generation, patched.metadata.generation) && goal.is_stored(&status) {
                return;
            }
            if start.elapsed() >= ANSWER_TIMEOUT {
                break;
            }
            sleep(RETRY.delay(polls).min(ANSWER_TIMEOUT.saturating_sub(start.elapsed()))).await;
        }
        let (keyring, mut annotations) = (names::keyring(&name), self.annotations.clone());
        for rotation in [annotation::ROTATE, annotation::FORCE_ROTATE] {
            annotations[rotation] = Value::Null;
        }
        let patch = json!({"metadata": {"annotations": annotations}});
        match cluster.merge::<PartialObjectMeta<Secret>>(&cluster.namespace, &keyring, &patch, false).await {
            Ok(_) => {
                note(format!("The operator has yet to answer, so the Secret {keyring} has a copy of the request."))
            }
            // The error is left out, because an admission webhook may quote the Secret in it.
            Err(error) => note(format!(
                "warning: the operator has yet to answer, and the request cannot be copied to the Secret {keyring}{}. \
                 If the whole policy is replaced before the operator answers, as by `kubectl replace`, revoke again",
                if refused(&error, 403) { ", which takes the right to patch it" } else { "" }
            )),
        }
    }

    /// Puts the request back if a deploy has removed it from `policy`.
    pub async fn renew(&mut self, cluster: &Cluster, policy: &JwtSecretPolicy) {
        if policy.annotations().contains_key(&self.name) || self.renewals == MAX_RENEWALS {
            return;
        }
        self.renewals += 1;
        let patch = json!({"metadata": {"annotations": self.annotations}});
        match cluster.merge(&cluster.namespace, &policy.name_any(), &patch, false).await {
            Ok(patched) => {
                release(cluster, &patched).await;
                note("A deploy removed the request from the policy, so it has been made again.");
            }
            Err(error) => note(format!("warning: a deploy removed the request, and it cannot be made again: {error}")),
        }
    }
}
