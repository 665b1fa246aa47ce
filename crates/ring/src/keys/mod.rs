//! A key, its names and its clocks.

pub mod key;
pub mod names;
pub mod retirement;
pub mod slots;
