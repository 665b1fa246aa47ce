//! Talking to the API server: requests, the cache of what the watches have seen, lists of pods, and leader election.

mod cache;
mod cached;
mod client;
mod installation;
mod lease;
mod leftovers;
mod other_shards;
mod outages;
mod packed;
mod pods;
mod rescue;

pub use cache::{Cache, SeenIn};
pub use cached::Cached;
pub use client::{ApiError, Client};
pub use installation::Identifier;
pub use lease::{Lease, identity};
pub use leftovers::Leftovers;
pub use pods::PodLister;
pub use rescue::Rescue;
