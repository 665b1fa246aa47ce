//! What a workload reads of a policy's outputs, as digests.

use std::cell::OnceCell;

use keywheel_keys::{SecretBytes, digest};

use super::Consumer;
use crate::{Output, Outputs, State, render::Rendered, resource::pod_spec::Use};

/// The outputs that workloads can read, with what they should have in them.
pub struct ReadableOutputs<'a> {
    pub state: &'a State,
    /// Each output, with the entries in which another writer has put something else, once those are needed.
    outputs: Vec<(&'a Output, OnceCell<Vec<&'a str>>)>,
}

/// One thing that a workload reads: an entry of an output, or all of its entries.
pub(super) struct WorkloadRead<'a> {
    pub output: &'a Output,
    pub entry: Option<&'a str>,
    /// The operator will never write these entries, so they must not hold up a restart for the others.
    conflicts: &'a [&'a str],
    rendered: &'a Rendered,
}

impl<'a> ReadableOutputs<'a> {
    pub fn new(outputs: &'a Outputs, state: &'a State) -> Self {
        Self {
            state,
            outputs: outputs.iter().filter(|it| it.refusal.is_none()).map(|it| (it, OnceCell::new())).collect(),
        }
    }

    /// Whether an output that `consumer` reads could not be written. The digests cannot show that if the write was only to
    /// remove an entry, since they leave out entries that should not be there.
    pub(super) fn has_failed_for(&self, consumer: &Consumer) -> bool {
        let sources = consumer.workload.sources();
        self.outputs.iter().any(|(output, _)| output.failure.is_some() && sources.contains(&output.id))
    }

    /// What `consumer` reads of the policy's entries.
    pub(super) fn reads_of<'b>(&'b self, consumer: &'b Consumer) -> Vec<WorkloadRead<'b>> {
        let rendered = &self.state.rendered;
        let read = |Use { store, name, entry, .. }: Use<'b>| {
            let id = consumer.id.beside(store.into(), name);
            let (output, conflicts) = self.outputs.iter().find(|(output, _)| output.id == id)?;
            let entries = output.wanted_entries(rendered);
            entry.map_or(!entries.is_empty(), |entry| entries.contains_key(entry)).then(|| WorkloadRead {
                output,
                entry,
                conflicts: conflicts.get_or_init(|| output.conflicts(self.state, true)),
                rendered,
            })
        };
        consumer.workload.uses().into_iter().filter_map(read).collect()
    }
}

impl WorkloadRead<'_> {
    /// Its key in [`keywheel_ring::WorkloadRecord::reads`].
    pub fn name(&self) -> String {
        format!("{}{}", if self.output.role.is_public() { "public/" } else { "" }, self.entry.unwrap_or("*"))
    }

    /// A digest of the entries that are read, with `value` giving the bytes of each from its name and its wanted bytes.
    fn digest(&self, value: impl Fn(&str, &SecretBytes) -> Option<SecretBytes>) -> String {
        let is_read = |name: &str| self.entry.is_none_or(|entry| entry == name) && !self.conflicts.contains(&name);
        let entries = self.output.wanted_entries(self.rendered).iter().filter(|(name, _)| is_read(name));
        let values: Vec<_> = entries.filter_map(|(name, wanted)| Some((name, value(name, wanted)?))).collect();
        digest(values.iter().flat_map(|(name, bytes)| [name.as_bytes(), bytes.expose()]))
    }

    /// The digest of what the output should have.
    pub fn wanted(&self) -> String {
        self.digest(|_, wanted| Some(wanted.clone()))
    }

    /// The digest of what the output has now.
    pub fn actual(&self) -> String {
        self.digest(|name, _| self.output.entry(name))
    }
}
