//! What a reconcile tells its caller and the user.

pub mod advice;
pub mod holders;
pub mod outcome;
pub mod report;
pub mod status;
