//! A proxy that spoils requests, and what judges the operator behind it.

pub mod proxy;
pub mod scene;
pub mod skewed;
pub mod witness;
