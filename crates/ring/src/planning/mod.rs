//! The rules of a key's life. `plan` has the order in which they apply.

pub mod creation;
pub mod delivery;
pub mod expiry;
pub mod flush;
pub mod merge;
pub mod plan;
pub mod planner;
pub mod replica;
pub mod requests;
pub mod resolution;
pub mod retention;
pub mod revocation;
pub mod rotation;
pub mod transit;
pub mod two_slots;
pub mod upcoming;
pub mod windows;
