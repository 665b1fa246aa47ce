//! The commands that need no cluster, as users run them.

mod files;
mod local;
mod plan;
mod shell;
