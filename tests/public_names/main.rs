//! The names that users of earlier releases rely on remain: those of the library, the CRD, the chart and the commands.
//!
//! `tests/fixtures/README.md` describes the fixtures.

mod library;
mod names;
