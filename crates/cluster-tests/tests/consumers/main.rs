//! The recipes in examples/apps, and other people's JWT libraries, against the real operator.

mod app;
mod history;
mod recipe;
mod traffic;

mod environment;
mod interop;
mod library;
mod mounted;
mod postgres;
mod shapes;
