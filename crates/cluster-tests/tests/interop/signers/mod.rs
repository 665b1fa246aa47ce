//! Programs that sign with keywheel's keys, or that read them from files.

mod authjs;
mod django;
mod docker_registry;
pub mod flask;
mod haproxy;
mod kube_apiserver;
mod oidc_provider;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use testkit::{program::*, signers::*, steps::*};
