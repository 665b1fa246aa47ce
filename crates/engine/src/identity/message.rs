//! The message of a `KeyringConflict`, and the annotation values that answer it.

use std::collections::BTreeSet;

use keywheel_api::{
    names::annotation,
    reason::{Finding, Reason, clip},
};
use keywheel_keys::digest;

use super::Conflict;
use crate::Observed;

/// These keep the message short enough for a condition, so that no command in it is cut.
const MAX_KIDS_SHOWN: usize = 5;
const MAX_KID_LENGTH_SHOWN: usize = 40;
const MAX_SOURCES_OFFERED: usize = 2;

impl Conflict {
    /// The value that says to take this output's keys in. It names them, so it agrees to those keys and no others.
    ///
    /// The kids come from an object that somebody else may have written, and the value is pasted into a shell. So any kid
    /// that is not plainly harmless is only part of a digest.
    pub fn take_value(&self) -> String {
        let is_plain = |kid: &&String| {
            kid.len() <= MAX_KID_LENGTH_SHOWN
                && kid.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        let mut kids: Vec<String> = self.live.iter().filter(is_plain).take(MAX_KIDS_SHOWN).cloned().collect();
        if kids.len() < self.live.len() {
            kids.push(format!("+{}", digest(self.live.iter().map(String::as_bytes))));
        }
        format!("{}:{}", self.output.path(), kids.join(","))
    }

    /// The value that says to overwrite the outputs of exactly these conflicts, and to revoke the keys that they dropped.
    pub fn keep_value(conflicts: &[Self]) -> String {
        digest(
            conflicts
                .iter()
                .flat_map(|it| it.dropped.iter().chain([&it.name]))
                .map(String::as_bytes)
                .collect::<BTreeSet<_>>(),
        )
    }
}

impl Observed {
    pub(crate) fn conflict_finding(&self, conflicts: &[Conflict], has_ring: bool) -> Option<Finding> {
        let (first, policy) = (conflicts.first()?, &self.policy.id);
        let output = self.outputs.iter().find(|output| output.id == first.output)?;
        let command = |annotation: &str, value: String| match output.display_name {
            Some(_) => format!("give the policy the annotation {annotation}: \"{value}\""),
            None => format!(
                "run: kubectl annotate jsp {} -n {} --overwrite {annotation}={value}",
                policy.name(),
                policy.namespace()
            ),
        };
        let others = match conflicts.len() {
            1 => String::new(),
            count => format!(" (with {} more outputs)", count - 1),
        };
        let (what, keep) = match (has_ring, first.is_ahead) {
            (false, _) => (
                "has keys, but the key ring is missing",
                "restore the key ring. Or to give up those keys and make new ones",
            ),
            (true, true) => ("is newer than the key ring", "keep the key ring, and give up the newer keys"),
            (true, false) => ("has the keys of another key ring", "keep the key ring, and give up the other keys"),
        };
        let mut lines = vec![
            format!("{output}{others} {what}, as after a restore. No live key is overwritten until you choose."),
            format!("To {keep}, {}", command(annotation::KEEP_KEYRING, Conflict::keep_value(conflicts))),
        ];
        let dropped: BTreeSet<&String> = conflicts.iter().flat_map(|conflict| &conflict.dropped).collect();
        if !dropped.is_empty() {
            let shown: Vec<String> =
                dropped.iter().take(MAX_KIDS_SHOWN).map(|kid| clip(kid, MAX_KID_LENGTH_SHOWN)).collect();
            let (count, shown) = (dropped.len(), shown.join(", "));
            lines[0] += &format!(" Any choice revokes the {count} key(s) that it has dropped: {shown}.");
        }
        let mut offered = BTreeSet::new();
        let sources = conflicts.iter().filter(|conflict| conflict.can_be_taken && offered.insert(&conflict.name));
        lines.extend(sources.take(MAX_SOURCES_OFFERED).map(|source| {
            format!(
                "Whoever can write {0} may have put keys of their own there, which the policy has never had. To take in the \
                 keys of {0} all the same, and lose no token, {1}",
                source.output,
                command(annotation::TAKE_KEYS, source.take_value())
            )
        }));
        Some(Reason::KeyringConflict.because(lines.join("\n")))
    }
}
