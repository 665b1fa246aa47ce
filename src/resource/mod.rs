//! Kubernetes objects as plain data.

pub mod pod;
