//! The engine: everything that keywheel decides about one policy. It has no client, no clock and no I/O.
//!
//! A caller describes what it sees in an [`Observed`], and gives that to a [`Reconciler`]. The reconciler opens the key
//! ring, judges how far it has been delivered, plans, and answers with [`Action`]s. The caller carries each one out and
//! hands back the [`Response`], until there are no actions left. The [`Outcome`] then says what to report.
//!
//! The operator does this with the API server, and `keywheel local` with two directories. The dry runs and the tests,
//! the model check among them, do it with a [`MemoryStore`]. So what those tests prove is the code that ships.

mod action;
mod custody;
mod decide;
mod identity;
mod import;
mod look;
mod memory;
mod metadata;
mod observed;
mod output;
mod past;
mod pods;
mod reconciler;
pub mod render;
mod replication;
mod reporting;
mod requests;
pub mod resource;
mod restart;
mod signal;
mod slots;
mod step;
mod storage;
#[cfg(test)]
mod tests;
mod windows;
mod writes;

pub use action::{Action, PodsError, RequestError, Response, TimeLimit, WorkloadError};
pub use custody::deletion::Copies;
pub use custody::installation::Installation;
pub use custody::transit::TransitHealth;
pub use memory::MemoryStore;
pub use observed::Observed;
pub use output::{Output, OutputList, Outputs, Role, grant_command, was_filled};
pub use pods::{InspectedOutput, Inspector, Timeline, Verdict, restart_of};
pub use reconciler::Reconciler;
pub use replication::{Credentials, OwnerView};
pub(crate) use reporting::advice::label_command;
pub use reporting::holders::{PODS_UNAVAILABLE, may_hold_any_key};
pub use reporting::outcome::{Failure, NextLook, Outcome, Rewrite};
pub use reporting::report::{Gauges, Report};
pub use restart::{Consumer, limit_workloads, restart_label_command};
pub use signal::SignalledApp;
pub use slots::{Audience, KeyFacts, Reader, SlotRule, assumed_imported_entries};
pub use step::{State, Step};
pub use storage::keyring::{RESTORED, keyring_secret, marked_as_keyring};
pub use storage::strangers::{Remains, Strangers};
