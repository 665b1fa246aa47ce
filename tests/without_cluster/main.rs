//! The commands that need no cluster, as users run them.

mod local;
mod plan;
mod shell;
