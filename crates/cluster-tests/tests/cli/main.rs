//! The command line, as users run it against a real cluster.

mod consumers;
mod deploys;
mod errors;
mod kubeconfig;
mod plan;
mod plugin;
mod refusals;
mod requests;
mod tokens;
