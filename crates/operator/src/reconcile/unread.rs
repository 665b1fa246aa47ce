//! The objects of a policy that the cache has only the names or the outlines of, and which of them to read.
//!
//! Those that the spec names are read once, and kept. The others may be anybody's: copies that are to be emptied, and large
//! placeholders that only `"*"` lets in. They are read for each reconcile, and take turns if they are too much for one.

use keywheel_api::names::annotation;
use keywheel_engine::{
    OutputList, Role,
    resource::{Id, Object, Policy},
};
use rand::seq::SliceRandom;

use super::observe::read;
use crate::{
    context::Context,
    kubernetes::{ApiError, Cache},
};

/// How many bytes of objects that the spec does not name are read for one reconcile.
const MAX_BYTES: usize = 3 * 1024 * 1024;
/// How many seconds those that were left over wait at most for their next chance.
pub const NEXT_TURN: u32 = 30;

/// Reads into the cache what the policy has in its own namespace, and the cache left out while nothing claimed it. Returns
/// whether there was any.
pub async fn take_over(context: &Context, policy: &Policy) -> Result<bool, ApiError> {
    let mut ids = context.cache.left_out(&policy.id);
    let outlined = context.cache.outlined(&policy.id);
    if !outlined.is_empty() {
        ids.extend(OutputList::named_by(policy).filter(|id| outlined.contains(id)));
    }
    for id in &ids {
        read::<Object>(context, id).await?;
        context.cache.forget_left_out(&policy.id, id);
    }
    Ok(!ids.is_empty())
}

/// The policy's outputs that the cache has only the outlines of.
#[derive(Default)]
pub struct Unread {
    /// Whether there is any, so that the cache alone cannot say that there is nothing to do.
    pub exists: bool,
    /// Those that one reconcile has no room for.
    pub left_over: Vec<Id>,
    /// Whether any of those has yet to be given the keys, or to be emptied.
    pub has_backlog: bool,
}

impl Unread {
    pub fn of(policy: &Policy, cache: &Cache) -> Self {
        let outlined = cache.outlined(&policy.id);
        if outlined.is_empty() {
            return Self::default();
        }
        let mut outputs = OutputList::of(policy, outlined, |id| cache.get_or_outline(id)).others;
        outputs.retain(|(id, _)| cache.size_of_outlined(id).is_some());
        let mut unread = Self { exists: !outputs.is_empty(), ..Self::default() };
        outputs.retain(|(_, role)| !role.blocks_rotation() && !role.is_own());

        // Those that are behind go first, in any order, so that some which cannot be written do not shut the rest out.
        let revision = policy.status.keyring.as_ref().map(|keyring| keyring.revision.to_string());
        let is_up_to_date = |(id, role): &(Id, Role)| {
            let has_revision =
                |outline: Object| outline.metadata.annotation(annotation::REVISION) == revision.as_deref();
            !role.is_emptied() && cache.get_or_outline(id).is_some_and(has_revision)
        };
        let (up_to_date, mut behind): (Vec<_>, Vec<_>) = outputs.into_iter().partition(is_up_to_date);
        behind.shuffle(&mut rand::rng());
        let (behind_count, mut bytes) = (behind.len(), 0);
        for (place, (id, _)) in behind.into_iter().chain(up_to_date).enumerate() {
            let size = cache.size_of_outlined(&id).unwrap_or(0);
            if place == 0 || bytes + size <= MAX_BYTES {
                bytes += size;
            } else {
                unread.has_backlog |= place < behind_count;
                unread.left_over.push(id);
            }
        }
        unread
    }
}
