//! One key ring in several clusters.

mod drill;
mod pair;
mod region;
mod three_clusters;
mod tokens;
mod traffic;
mod wrong_server;
