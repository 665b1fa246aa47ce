//! Other people's programs, unmodified and set up as in examples/software, through rotations under steady traffic. Any
//! other test of keywheel's behaviour that needs a program besides Kubernetes is here too.
//!
//! The programs that take minutes to install are in `interop-slow`.

mod alerts;
mod clocks;
mod escrow;
mod migration;
mod short_keys;
mod signers;
mod transit;
mod verifiers;
