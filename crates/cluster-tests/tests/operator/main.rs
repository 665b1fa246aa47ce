//! What the operator does, seen from outside: the real binary, with only the chart's rights, on a real API server.

mod transit;

mod audit;
mod budget;
mod competing_writers;
mod consent;
mod damage;
mod deletion;
mod election;
mod entries;
mod follow;
mod helm;
mod import;
mod invalid;
mod lifecycle;
#[cfg(target_os = "linux")]
mod memory;
mod metadata;
mod process;
mod refusals;
mod requests;
mod revoke;
mod sizes;
mod templates;
mod windows;
