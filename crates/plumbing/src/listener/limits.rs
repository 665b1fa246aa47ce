//! How many connections a listener holds, for how long, and with how much memory.

use std::time::Duration;

/// The most connections that are let in past the limit while others are closed to make room.
const MAX_SPARE: usize = 1024;
/// The memory that a connection may hold for a request and its reply, however crowded the listener is.
pub(super) const FAIR_SHARE_BYTES: usize = 6 * 1024;
const MIN_MEMORY_BYTES: usize = 8 * 1024 * 1024;
/// Container runtimes may start a process with a soft limit of only 1,024 open files. It is raised to at least this.
const MIN_OPEN_FILES: usize = 65_536;

#[derive(Clone, Copy)]
pub struct Limits {
    /// Past this many connections, the idle and the slow are closed.
    pub connections: usize,
    /// Only after reading from a newcomer can it be told from those that should go, so this many more are let in.
    pub(super) spare: usize,
    /// How long a client may take to begin its first request, to finish any request, or to read on in a reply.
    pub(super) request: Duration,
    pub(super) idle: Duration,
}

impl Limits {
    /// Limits for the public ports. They have fewer connections than `wanted` if the process may not open enough files.
    pub fn for_clients(wanted: usize) -> Self {
        let files = open_files(wanted.saturating_mul(2));
        // The rest is for the watches, and for the port of the metrics.
        Self::within(wanted, files - (files / 4).min(4096))
    }

    pub(super) fn for_probes() -> Self {
        Self::within(512, open_files(0) / 16)
    }

    pub(super) fn within(wanted: usize, files: usize) -> Self {
        let spare = (files / 2).min(MAX_SPARE);
        Self {
            connections: wanted.min(files - spare).max(1),
            spare,
            request: Duration::from_secs(10),
            // This is longer than the 60 or 90 s for which proxies keep an idle connection. The proxy therefore closes
            // first, and never sends a request on a connection that this server is closing.
            idle: Duration::from_secs(120),
        }
    }

    /// With this many connections, a newcomer waits in the kernel's backlog.
    pub(super) fn ceiling(&self) -> usize {
        self.connections + self.spare
    }

    /// The memory for all unfinished requests and unsent replies. To exceed it, one must hold more than its fair share.
    pub(super) fn memory(&self) -> usize {
        (self.ceiling() * FAIR_SHARE_BYTES).max(MIN_MEMORY_BYTES)
    }
}

/// Raises the limit on open files towards `wanted`, as far as the hard limit allows, and returns it.
fn open_files(wanted: usize) -> usize {
    let raised = rlimit::increase_nofile_limit(wanted.max(MIN_OPEN_FILES) as u64);
    raised.or_else(|_| rlimit::Resource::NOFILE.get_soft()).map_or(1024, |files| files.try_into().unwrap_or(usize::MAX))
}
