//! Running the binary at another date, so that the fixtures' keys never grow old.

use std::sync::LazyLock;

use jiff::Timestamp;
use testkit::{Run, command, hack};

/// How many seconds to add to the true time to get `time`.
pub fn offset_to(time: Timestamp) -> i64 {
    time.as_second() - Timestamp::now().as_second()
}

/// The variables with which libfaketime moves a process's wall clock by `offset` seconds. The clock keeps running.
pub fn moved_by(offset: i64) -> [(&'static str, String); 3] {
    static LIBRARY: LazyLock<String> = LazyLock::new(|| {
        hack("apt.sh").arg("libfaketime").run().success();
        let find = "find /usr/lib /usr/lib64 /usr/local/lib -maxdepth 3 -name libfaketimeMT.so.1 2> /dev/null";
        command("sh").args(["-c", find]).run().stdout.lines().next().expect("libfaketime is installed").into()
    });
    [("LD_PRELOAD", LIBRARY.clone()), ("FAKETIME", format!("{offset:+}")), ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into())]
}
