//! A working directory of `keywheel local`. It is stored as one JSON file, because Git does not keep modes.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use jiff::Timestamp;
use serde::Deserialize;
use tempfile::TempDir;
use testkit::{Run, keywheel};

use crate::clock;

/// A file in `tests/fixtures/SET/local`.
#[derive(Deserialize)]
pub struct Folder {
    /// The time on keywheel's clock. Nothing falls due in the hour after it.
    pub time: Timestamp,
    /// A token that is valid at that time, from the key that is now Retired.
    pub token: String,
    /// By relative path, so a directory sorts before what it holds.
    files: BTreeMap<String, File>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum File {
    Link { link: String },
    Text { mode: String, text: String },
    Directory { mode: String },
}

impl Folder {
    pub fn unpack(&self) -> TempDir {
        let root = tempfile::tempdir().unwrap();
        for (path, file) in &self.files {
            let path = root.path().join(path);
            match file {
                File::Link { link } => symlink(link, &path).unwrap(),
                File::Text { text, .. } => fs::write(&path, text).unwrap(),
                File::Directory { .. } => fs::create_dir(&path).unwrap(),
            }
            if let File::Text { mode, .. } | File::Directory { mode } = file {
                fs::set_permissions(&path, Permissions::from_mode(u32::from_str_radix(mode, 8).unwrap())).unwrap();
            }
        }
        root
    }
}

/// Runs the binary in `root` with its clock at `time`, and returns what it prints.
#[track_caller]
pub fn run(root: &Path, time: Timestamp, args: &[&str]) -> String {
    keywheel().current_dir(root).envs(clock::moved_by(clock::offset_to(time))).args(args).run().success()
}

/// Runs `keywheel local --once`. Each run of its `--exec` command adds a line to the file `reloads`.
#[track_caller]
pub fn run_once(root: &Path, time: Timestamp) {
    let exec = r#"echo "$KEYWHEEL_KID" >> reloads"#;
    run(root, time, &["local", "-f", "policy.json", "--dir", "keys", "--once", "--exec", exec]);
}
