//! Requests and edits at awkward moments: no edit costs a valid token, and `keywheel revoke` claims only what is so.

mod holders;
mod outages;
mod revocations;
mod specs;
mod webhook;

use serde_json::{Value, json};
use testkit::cli::{accepts, run, sign};
use testkit::faults::proxy::{Fault, Subject, Upset};
use testkit::sharing::{await_copy, placeholder, share_through, tenants, with_subscriber};
use testkit::{faults::scene::Scene, steps::*};
