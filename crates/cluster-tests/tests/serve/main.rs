//! Keys leaving their namespace: `publish`, `share`, and `keywheel serve` with the verifiers that fetch from it.

mod client;
mod endpoint;
mod flush;
mod isolation;
mod leaks;
mod limits;
mod outage;
mod publish;
mod share;
mod subscribers;
mod tls;
mod trust;
mod verifiers;
mod verify;
