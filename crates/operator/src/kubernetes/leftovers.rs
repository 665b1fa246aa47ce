//! Empties the copies that a deleted policy has left in other namespaces. The engine says which.

use std::collections::HashMap;

use keywheel_engine::{
    Copies, Outcome,
    resource::{Id, Object, RawPolicy},
};
use keywheel_plumbing::Shared;

use super::{ApiError, Client};

#[derive(Default)]
pub struct Leftovers {
    /// Of the policies that exist.
    kept: Shared<HashMap<Id, Copies>>,
    /// Of those that have gone.
    owed: Shared<HashMap<Id, Copies>>,
}

impl Leftovers {
    pub fn remember(&self, outcome: &Outcome) {
        let policy = &outcome.observed.policy.id;
        match outcome.copies_to_empty() {
            Some(copies) => self.kept.lock().insert(policy.clone(), copies),
            None => self.kept.lock().remove(policy),
        };
    }

    /// Whether some copy of a deleted policy of this name has yet to be emptied.
    pub fn are_owed(&self, policy: &Id) -> bool {
        self.owed.lock().contains_key(policy)
    }

    /// Empties the copies of an earlier policy of this name. `uid` is that of the present one, if there is one.
    pub async fn empty(&self, client: &Client, policy: &Id, uid: Option<&str>) -> Result<(), ApiError> {
        let has_gone = self.kept.lock().get(policy).is_some_and(|copies| Some(copies.uid.as_str()) != uid);
        if has_gone {
            self.owed.lock().extend(self.kept.lock().remove_entry(policy));
        }
        let Some(copies) = self.owed.lock().get(policy).cloned() else { return Ok(()) };
        // It may only have moved to another shard.
        let has_moved = client.get::<RawPolicy>(policy).await?.is_some_and(|live| live.metadata.uid == copies.uid);
        if !has_moved && !copies.are_retained(client.get(&copies.keyring).await?.as_ref()) {
            let mut result = Ok(());
            for id in &copies.placeholders {
                // One that fails must not keep the keys in the others.
                result = empty_one(client, &copies, id).await.and(result);
            }
            result?;
        }
        self.owed.lock().remove(policy);
        Ok(())
    }
}

async fn empty_one(client: &Client, copies: &Copies, id: &Id) -> Result<(), ApiError> {
    if let Some(emptied) = client.get::<Object>(id).await?.and_then(|placeholder| copies.emptied(placeholder)) {
        client.update::<Object>(id, &emptied).await?;
        tracing::info!(object = %id, "its policy was deleted with its keys, so it has been emptied");
    }
    Ok(())
}
