//! What a policy asks for, in the form that the planner needs.

pub mod amendments;
pub mod settings;
pub mod spec;
