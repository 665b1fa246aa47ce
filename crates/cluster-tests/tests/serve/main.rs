//! Keys leaving their namespace: `publish`, `share`, and `keywheel serve`.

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
mod verify;
