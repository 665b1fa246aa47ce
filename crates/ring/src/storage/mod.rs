//! The ring as it is stored, and the shorter forms of it that outputs and replicas get.

pub mod bookkeeping;
pub mod claims;
pub mod earlier_releases;
pub mod format;
pub mod history;
pub mod past;
pub mod recover;
pub mod signing_times;
pub mod snapshot;
pub mod stand_ins;
pub mod summary;
pub mod workloads;
