//! The algorithms and formats that both a policy and a key have. Neither of those crates then needs the other.

mod algorithm;
mod choices;

pub use algorithm::{Algorithm, Family};
pub use choices::{EntryFormat, HmacEncoding, KeyStore, KidFormat, PrivateKeys};

/// The most characters that a kid may have.
pub const MAX_KID_LENGTH: usize = 128;
