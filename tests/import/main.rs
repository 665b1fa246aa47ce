//! Moving an app in: an import destroys nothing and misreads nothing. Every key here is made by the test itself.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, unused_imports, reason = "the `operator` tests use the rest")]
#[path = "../operator/fixture.rs"]
mod fixture;
mod keys;

mod adopt;
mod charts;
mod conversions;
mod in_place;
mod key_files;
mod neighbours;
mod property;
