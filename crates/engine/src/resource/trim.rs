//! Drops the labels and annotations that keywheel never reads. Their owner can make them a megabyte long.

use std::collections::BTreeMap;

/// No object has a use for more of keywheel's own, or for a longer value.
const MAX_ITEMS: usize = 256;
const MAX_VALUE_LENGTH: usize = 64;

/// Keeps keywheel's own items of a pod or a workload, and the hash by which a pod's owner is known.
pub(super) fn keep_own(items: &mut BTreeMap<String, String>) {
    let mut room = 0..MAX_ITEMS;
    items.retain(|key, value| {
        let is_read = key.contains("keywheel.dev/") || key.ends_with("pod-template-hash");
        is_read && value.len() <= MAX_VALUE_LENGTH && room.next().is_some()
    });
}
