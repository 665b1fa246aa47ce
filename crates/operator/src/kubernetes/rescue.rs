//! The last line of defence of `deletionPolicy: Retain`.
//!
//! If an ownerReference cannot be removed and the policy is deleted all the same, the garbage collector deletes the object.
//! So the operator keeps a copy of each such object in memory, and creates it again without its owner.

use std::{collections::HashMap, time::Duration};

use keywheel_engine::{
    Observed,
    resource::{Id, Meta, Object, RawPolicy},
};
use keywheel_plumbing::Shared;
use tokio::time::Instant;

use super::{ApiError, Client};

/// How long after the policy has gone its objects are still put back.
const TIME_LIMIT: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Rescue(Shared<HashMap<Id, OwnedCopies>>);

struct OwnedCopies {
    /// The uid of the policy that owns them.
    owner: String,
    objects: Vec<(Id, Object)>,
    orphaned_at: Option<Instant>,
}

impl Rescue {
    /// Keeps the objects as a reconcile has left them.
    pub fn remember(&self, observed: &Observed) {
        let is_unread = observed.outputs.secret.failure.is_some() && observed.outputs.secret.object.is_none();
        if is_unread || observed.keyring.is_err() {
            return;
        }
        let (policy, objects, mut all) = (&observed.policy, observed.wrongly_owned(), self.0.lock());
        match objects.is_empty() {
            true => all.remove(&policy.id),
            false => all
                .insert(policy.id.clone(), OwnedCopies { owner: policy.meta.uid.clone(), objects, orphaned_at: None }),
        };
    }

    /// Puts back what has been collected with an earlier policy of this name. `uid` is that of the present one, if there is
    /// one. Returns whether there is more to do.
    pub async fn run(&self, client: &Client, policy: &Id, uid: Option<&str>) -> bool {
        if self.0.lock().get(policy).is_none_or(|copies| Some(copies.owner.as_str()) == uid) {
            return false;
        }
        let Some(mut copies) = self.0.lock().remove(policy) else { return false };
        match client.get::<RawPolicy>(policy).await {
            // It has only moved to another operator, which may since have changed its keys.
            Ok(Some(live)) if live.metadata.uid == copies.owner => return false,
            Ok(_) => {
                for (id, copy) in std::mem::take(&mut copies.objects) {
                    let waiting = put_back(client, &id, &copy, &copies.owner).await.unwrap_or_else(|error| {
                        tracing::warn!(%error, "cannot retain it; retrying");
                        Some(copy)
                    });
                    copies.objects.extend(waiting.map(|object| (id, object)));
                }
            }
            Err(error) => tracing::warn!(%error, "retrying"),
        }
        let goes_on =
            !copies.objects.is_empty() && copies.orphaned_at.get_or_insert_with(Instant::now).elapsed() < TIME_LIMIT;
        if goes_on {
            self.0.lock().insert(policy.clone(), copies);
        }
        goes_on
    }
}

/// Creates the object if it has gone. If the collector has yet to take it, returns it as it is now.
async fn put_back(client: &Client, id: &Id, copy: &Object, owner: &str) -> Result<Option<Object>, ApiError> {
    if let Some(live) = client.get::<Object>(id).await? {
        return Ok(live.metadata.owner_references.iter().any(|it| it.uid == owner).then_some(live));
    }
    let mut object = copy.clone();
    let Meta { name, namespace, labels, annotations, .. } = copy.metadata.clone();
    object.metadata = Meta { name, namespace, labels, annotations, ..Meta::default() };
    client.post(id, &object).await?;
    tracing::warn!(object = %id, "it was deleted with its policy in spite of Retain, and has been created again");
    Ok(None)
}
