//! The engine: everything that keywheel decides about one policy. It has no client, no clock and no I/O.
//!
//! A caller describes what it sees in an [`Observed`], and gives that to a [`Reconciler`]. The reconciler opens the key
//! ring, judges how far it has been delivered, plans, and answers with [`Action`]s. The caller carries each one out and
//! hands back the [`Response`], until there are no actions left. The [`Outcome`] then says what to report.
//!
//! The operator does this with the API server, and `keywheel local` with two directories. The dry runs and the tests,
//! the model check among them, do it with a [`MemoryStore`]. So what those tests prove is the code that ships.

mod action;
mod advice;
mod decide;
mod deletion;
mod escrow;
mod holders;
mod identity;
mod import;
mod installation;
mod keyring;
mod keyring_size;
mod look;
mod memory;
mod metadata;
mod observed;
mod outcome;
mod output;
mod past;
mod pods;
mod reconciler;
mod replication;
mod report;
mod requests;
mod restart;
mod restore;
mod signal;
mod slots;
mod status;
mod step;
mod strangers;
#[cfg(test)]
mod tests;
mod transit;
mod windows;
mod writes;

pub use action::{Action, PodsError, RequestError, Response, TimeLimit, WorkloadError};
pub use advice::label_command;
pub use deletion::Copies;
pub use holders::{PODS_UNAVAILABLE, may_hold_any_key};
pub use installation::Installation;
pub use keyring::{RESTORED, keyring_secret, marked_as_keyring};
pub use memory::MemoryStore;
pub use observed::Observed;
pub use outcome::{Failure, NextLook, Outcome, Rewrite};
pub use output::{Output, OutputList, Outputs, Role, grant_command, was_filled};
pub use pods::{InspectedOutput, Inspector, Timeline, Verdict, restart_of};
pub use reconciler::Reconciler;
pub use replication::{Credentials, OwnerView};
pub use report::{Gauges, Report};
pub use restart::{Consumer, limit_workloads, restart_label_command};
pub use signal::SignalledApp;
pub use slots::{Audience, KeyFacts, Reader, SlotRule, assumed_imported_entries};
pub use step::{State, Step};
pub use strangers::{Remains, Strangers};
pub use transit::TransitHealth;
