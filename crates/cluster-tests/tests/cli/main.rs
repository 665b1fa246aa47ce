//! The command line, as users run it: against a real cluster, and with none.

mod consumers;
mod deploys;
mod errors;
mod files;
mod kubeconfig;
mod local;
mod plan;
mod refusals;
mod requests;
mod schedules;
mod shell;
mod tokens;
