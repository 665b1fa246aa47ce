//! Gives up the fields that a request has set.
//!
//! The API server makes whoever changes a field its owner, and refuses a server-side apply that would change another
//! owner's field. A request would therefore fail every later deploy that declares `spec.revoke`, `spec.suspend` or one of
//! the annotations. A field that nobody owns keeps its value until a manifest declares another.
//!
//! No patch can change a field without owning it, so this takes a second one.

use anyhow::Result;
use keywheel_api::JwtSecretPolicy;
use kube::ResourceExt;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::RETRY;
use crate::cli::{
    cluster::{Cluster, FIELD_MANAGER, refused},
    screen::note,
};

const MAX_ATTEMPTS: u32 = 8;

/// `patched` is the reply to the request's patch. The request stands whatever happens here, so a failure is a warning.
pub async fn release(cluster: &Cluster, patched: &JwtSecretPolicy) {
    if let Err(error) = try_release(cluster, patched.clone()).await {
        note(format!(
            "warning: {FIELD_MANAGER} still owns the fields that it set, so a server-side apply that changes them needs \
             --force-conflicts until the next request: {error}"
        ));
    }
}

async fn try_release(cluster: &Cluster, mut policy: JwtSecretPolicy) -> Result<()> {
    let (name, mut failures) = (policy.name_any(), 0);
    loop {
        let operations = operations(&policy);
        if operations.is_empty() {
            return Ok(());
        }
        match cluster.patch_policy(&name, operations).await {
            Ok(()) => return Ok(()),
            Err(error) if failures + 1 == MAX_ATTEMPTS || refused(&error, 403) => return Err(error),
            // Most likely the operator has written the status meanwhile, which can move the entries of the list.
            Err(_) => sleep(RETRY.delay(failures)).await,
        }
        failures += 1;
        policy = cluster.policy(&name).await?;
    }
}

/// A JSON patch that leaves the command line owning the map of annotations, but nothing in it. That conflicts with no
/// apply. If the map had no owner, a manifest that dropped its own last annotation would take all the others with it.
fn operations(policy: &JwtSecretPolicy) -> Vec<Value> {
    let kept = json!({"f:metadata": {"f:annotations": {}}});
    let mut operations = Vec::new();
    for (index, entry) in policy.managed_fields().iter().enumerate() {
        if entry.manager.as_deref() == Some(FIELD_MANAGER) && entry.fields_v1.as_ref().is_some_and(|it| it.0 != kept) {
            let path = format!("/metadata/managedFields/{index}");
            operations.push(json!({"op": "test", "path": format!("{path}/manager"), "value": FIELD_MANAGER}));
            operations.push(json!({"op": "replace", "path": format!("{path}/fieldsV1"), "value": kept}));
        }
    }
    operations
}
