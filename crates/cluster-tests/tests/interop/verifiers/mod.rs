//! Programs that fetch the keys from `keywheel serve`.

mod examples;
mod gateways;
mod kube_apiserver;
mod oauth2_proxy;
mod vault;
