//! Upgrades from each earlier release's chart and binary.

mod policies;
mod release;
mod replicas;
