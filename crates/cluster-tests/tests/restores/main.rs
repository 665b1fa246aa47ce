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

use serde_json::{Value, json};
use testkit::answer::{KEEP, TAKE, conflict, offered, paste};
use testkit::cli::{accepts, run, sign};
use testkit::sharing::{await_copy, placeholder, tenants, with_subscriber};
use testkit::{Output, steps::*};

use crate::{backup::*, subscribers::Shared};
