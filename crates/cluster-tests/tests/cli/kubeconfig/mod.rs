//! kubectl and keywheel, given the same kubeconfig and the same environment.

mod certificates;
mod files;
mod listener;
mod oidc;
mod plugins;
mod proxies;
mod scene;
mod servers;
mod users;
