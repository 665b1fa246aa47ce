//! The token library, through its public API, on directories laid out as the kubelet does. Needs no cluster.

mod dependencies;
mod fixture;
mod reload;
mod sign;
mod verify;
