//! The Secret that holds the ring, and every way in which a ring comes back from elsewhere.

pub mod escrow;
pub mod keyring;
pub mod keyring_size;
pub mod restore;
pub mod strangers;
