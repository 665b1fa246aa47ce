//! The stand-in kubelet, and tokens that flow between its pods.

pub mod keys;
pub mod kubelet;
pub mod rollout;
pub mod scene;
pub mod specs;
