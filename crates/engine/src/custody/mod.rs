//! What keywheel makes and destroys outside the policy's namespace.

pub mod deletion;
pub mod installation;
pub mod transit;
