//! The recipes in examples/apps, and other people's JWT libraries, against the real operator.

#[path = "../support/mod.rs"]
mod support;
#[path = "../token/volume.rs"]
mod volume;

mod app;
mod kubelet;
mod recipe;
mod traffic;

mod environment;
mod interop;
mod library;
mod mounted;
mod postgres;
mod shapes;
