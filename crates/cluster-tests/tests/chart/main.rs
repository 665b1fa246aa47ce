//! The chart and `deploy/`, against a real API server.

mod admission;
mod generated;
mod lifecycle;
mod monitoring;
mod platforms;
mod rbac;
mod values;
mod workloads;
