//! Talking to the API server: requests, the cache of what the watches have seen, and leader election.

mod cache;
mod client;
mod lease;

pub use cache::{Cache, Cached, Source};
pub use client::{ApiError, Client};
pub use lease::{Lease, identity};
