//! What the cache needs of each kind of object that it keeps.

use keywheel_api::names::label;
use keywheel_engine::{
    Output,
    resource::{Id, Meta, Object, RawPolicy, Workload},
};
use keywheel_plumbing::list::from_json;
use serde::{Serialize, de::DeserializeOwned};

use super::client::to_json;

pub trait Cached: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    fn meta(&self) -> &Meta;

    /// The objects that a change of this one matters to: an output's policy, or the outputs that a workload reads.
    fn links(&self) -> Vec<Id> {
        Vec::new()
    }

    /// Drops the parts that nothing reads.
    fn trim(&mut self) {}

    /// What is kept of it while no policy claims it.
    fn outline(&self) -> Self {
        self.clone()
    }

    fn as_policy(&self) -> Option<&RawPolicy> {
        None
    }

    /// Itself, if it is a Secret or a ConfigMap.
    fn as_output(&self) -> Option<&Object> {
        None
    }

    fn to_bytes(&self) -> Vec<u8> {
        to_json(self)
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        from_json(bytes)
    }
}

impl Cached for RawPolicy {
    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn as_policy(&self) -> Option<&RawPolicy> {
        Some(self)
    }
}

impl Cached for Object {
    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn links(&self) -> Vec<Id> {
        self.metadata.policy().into_iter().collect()
    }

    fn outline(&self) -> Self {
        Output::outline(self)
    }

    fn as_output(&self) -> Option<&Object> {
        Some(self)
    }

    /// A line of JSON, and then a Secret's entries as plain bytes. In base64 they would be a third larger.
    fn to_bytes(&self) -> Vec<u8> {
        let writers = &self.metadata.managed_fields;
        if self.secret_type.is_none() {
            return [to_json(&(self, writers, [(); 0])), b"\n".into()].concat();
        }
        let entries = self.entries();
        let lengths: Vec<_> = entries.iter().map(|(name, bytes)| (name, bytes.expose().len())).collect();
        let mut bytes = to_json(&(self.without_entries(), writers, lengths));
        bytes.push(b'\n');
        // If the buffer moved once it had an entry in it, a copy would be left that nothing wipes.
        bytes.reserve(self.data_size());
        entries.values().for_each(|entry| bytes.extend_from_slice(entry.expose()));
        bytes
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (line, mut entries) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n')? + 1);
        let (mut object, writers, lengths): (Self, _, Vec<(String, usize)>) = from_json(line)?;
        object.metadata.managed_fields = writers;
        for (name, length) in lengths {
            object.set_entry(&name, &entries.split_off(..length)?.into());
        }
        Some(object)
    }
}

impl Cached for Workload {
    fn meta(&self) -> &Meta {
        &self.metadata
    }

    fn links(&self) -> Vec<Id> {
        self.sources()
    }

    fn trim(&mut self) {
        Workload::trim(self);
    }

    fn outline(&self) -> Self {
        let mut outline = Self::default();
        outline.metadata = Meta { labels: [(label::RESTART.into(), "true".into())].into(), ..Meta::default() };
        outline
    }
}
