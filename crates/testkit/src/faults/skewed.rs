//! An operator with a wrong clock.

use std::path::PathBuf;

use crate::faults::scene::Scene;
use crate::{Operator, Run, command, hack};

/// An operator whose wall clock the test sets, through libfaketime. Its monotonic clock is left alone, as in a real jump.
pub struct Skewed {
    pub operator: Operator,
    offset: PathBuf,
}

impl Skewed {
    pub fn start(scene: &Scene) -> Self {
        hack("apt.sh").arg("libfaketime").run().success();
        let find = "find /usr/lib /usr/lib64 /usr/local/lib -maxdepth 3 -name libfaketimeMT.so.1 2> /dev/null";
        let found = command("sh").args(["-c", find]).run().stdout;
        let offset = scene.cluster().scratch("clock");
        std::fs::write(&offset, "+0").unwrap();
        let launch = scene.operator().env("LD_PRELOAD", found.lines().next().expect("libfaketime is installed"));
        let launch = launch.env("FAKETIME_TIMESTAMP_FILE", &offset).env("FAKETIME_NO_CACHE", "1");
        Self { operator: launch.env("FAKETIME_DONT_FAKE_MONOTONIC", "1").start(), offset }
    }

    /// Sets how far its clock is from the true one, such as `+10d`.
    pub fn jump(&self, offset: &str) {
        let next = self.offset.with_extension("next");
        std::fs::write(&next, offset).unwrap();
        std::fs::rename(next, &self.offset).unwrap();
    }
}
