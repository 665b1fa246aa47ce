//! Requests and edits at awkward moments: no edit costs a valid token, and `keywheel revoke` claims only what is so.

mod holders;
mod outages;
mod revocations;
mod specs;
mod webhook;
