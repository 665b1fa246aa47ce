//! One key ring in several clusters.
//!
//! The owner writes a snapshot of its ring into a placeholder, as one more output. The replica's operator reads that
//! through the owner's API server, delivers it in its own cluster, and writes an acknowledgement on the placeholder. To the
//! owner, nothing is delivered until that has come.
//!
//! `owner` and `replica` are the two sides, and `placeholders` has the replicas that the spec has yet to name. The rules for a
//! replica's keys are in `keywheel-ring`.

mod acknowledgement;
mod owner;
mod placeholders;
mod replica;

pub use replica::{Credentials, OwnerView};
