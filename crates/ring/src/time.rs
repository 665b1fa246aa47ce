//! Time in whole seconds, which is the precision of Kubernetes' timestamps and of JWTs.

use std::{
    fmt,
    ops::Add,
    time::{SystemTime, UNIX_EPOCH},
};

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use serde::{Deserialize, Serialize};

/// Unix seconds, stored as RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Timestamp", into = "Timestamp")]
pub struct UnixTime(pub i64);

impl UnixTime {
    pub const MAX: Self = Self(i64::MAX);

    /// The first whole second after `time`. A wait counted from it is never short.
    pub fn after(time: Timestamp) -> Self {
        Self::from(time) + 1
    }

    /// The time that both this clock and the API server's have reached. Only that ends a wait, so that one clock that
    /// jumps ahead cannot cut a wait short.
    pub fn agreed_with(self, server_now: Option<Self>) -> Self {
        server_now.map_or(self, |server_now| server_now.min(self))
    }

    pub fn timestamp(self) -> Timestamp {
        Timestamp::from_second(self.0).unwrap_or(if self.0 < 0 { Timestamp::MIN } else { Timestamp::MAX })
    }
}

impl From<Timestamp> for UnixTime {
    fn from(time: Timestamp) -> Self {
        Self(time.as_second())
    }
}

impl From<SystemTime> for UnixTime {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().try_into().unwrap_or(i64::MAX))
    }
}

impl From<UnixTime> for Timestamp {
    fn from(second: UnixTime) -> Self {
        second.timestamp()
    }
}

impl From<UnixTime> for Time {
    fn from(second: UnixTime) -> Self {
        Self(second.timestamp())
    }
}

impl Add<u32> for UnixTime {
    type Output = Self;

    fn add(self, seconds: u32) -> Self {
        Self(self.0.saturating_add(seconds.into()))
    }
}

impl fmt::Display for UnixTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.timestamp().to_string())
    }
}
