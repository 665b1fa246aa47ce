//! Keys that an app already has, and the entries that it goes on reading.

pub mod adopted;
pub mod first_resume;
pub mod import;
pub mod in_place;
pub mod neighbours;
pub mod source;
