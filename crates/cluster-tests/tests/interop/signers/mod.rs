//! Programs that sign with keywheel's keys, or that read them from files.
//!
//! Each program's module says how to start it, how to get a token from it, and how to show it one. `scenario` does the rest.

mod curl;
mod jwt;
pub mod kubelet;
pub mod recipe;
mod scenario;
pub mod software;
mod traffic;

mod airflow;
mod authjs;
mod django;
mod docker_registry;
pub mod flask;
mod haproxy;
mod kube_apiserver;
mod oidc_provider;
