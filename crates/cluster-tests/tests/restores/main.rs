//! Backups that come back and copies that people make: none may destroy a key, or bring back a revoked one.

mod backup;

mod conflicts;
mod copies;
mod damage;
mod escrow;
mod first_release;
mod older;
mod orders;
mod renamed;
mod subscribers;
