//! What the operator tells people and monitoring: Events, the audit log, metrics and probes.

mod events;
mod metrics;
pub mod probes;

pub use events::Events;
pub use metrics::Metrics;
