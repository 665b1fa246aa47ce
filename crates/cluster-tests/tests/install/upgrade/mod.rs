//! Upgrades from each earlier release's chart and binary.

mod release;
mod replicas;
mod rollback;
