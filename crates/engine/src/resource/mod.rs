//! Kubernetes objects as plain data, with only the fields that keywheel reads or must keep.
//!
//! These types are used instead of k8s-openapi's for two reasons. They must decode from anything that a tenant can
//! store, or one bad object would stop a watch for everyone, and `ObjectMeta` refuses some times that the API server
//! accepts. And the operator caches thousands of them, so the fields that it never reads would be most of its memory.

mod id;
mod json;
mod meta;
mod object;
mod pod;
pub mod pod_spec;
mod policy;
mod trim;
mod workload;

pub use id::{Id, Kind};
pub use meta::Meta;
pub use object::Object;
pub use pod::Pod;
pub(crate) use policy::with_short_history;
pub use policy::{Policy, RawPolicy};
pub use workload::Workload;
