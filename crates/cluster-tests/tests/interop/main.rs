//! Other people's programs, unmodified and set up as in examples/software, through rotations under steady traffic.
//!
//! These tests are ignored unless `make interop` runs them, because some of the programs need micromamba or take
//! minutes to install.

mod escrow;
mod gitops;
mod migration;
mod signers;
mod transit;
mod verifiers;
