//! What every program's test needs: the program, its recipe, and a port.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};

use crate::{Run, hack, repository};

/// The folder that `hack/software.sh` installs this program in.
pub fn install(name: &str) -> PathBuf {
    hack("software.sh").arg(name).run().success().trim().into()
}

/// A file of examples/software, with each of its addresses, paths or durations replaced by the test's own.
#[track_caller]
pub fn recipe(path: &str, replacements: &[(&str, &str)]) -> String {
    let text = std::fs::read_to_string(repository("examples/software").join(path)).unwrap();
    replacements.iter().fold(text, |text, (example, here)| {
        assert!(text.contains(example), "{path} no longer has {example}");
        text.replace(example, here)
    })
}

/// A loopback address that nothing listens on. Its port lies below those of the control planes and of outgoing
/// connections, so that neither takes it while a program restarts.
pub fn free_address() -> SocketAddr {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| (10_000 + (std::process::id() % 90) as u16 * 100).into());
    let candidates = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed));
    candidates.take(1000).find_map(|port| TcpListener::bind(("127.0.0.1", port)).ok()?.local_addr().ok()).unwrap()
}
