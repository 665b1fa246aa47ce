//! The entries, laid out as the kubelet does, so that they all change in one step.
//!
//! Each version is a directory, `..data` is a link to the present one, and each entry is a link through `..data`.

use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use keywheel_engine::render::Entries;
use keywheel_ring::Summary;
use serde::{Deserialize, Serialize};

use super::{
    disk::{self, Directory, present},
    ignore,
};

const DATA: &str = "..data";
const NEXT_DATA: &str = "..data_tmp";
const VERSION_PREFIX: &str = "..keywheel_";
/// No entry's name can start with two dots, so this cannot clash with one.
const STAMP: &str = "..stamp.json";

/// What the consumer Secret has in its annotations. With the entries, it is enough to rebuild the ring.
#[derive(Serialize, Deserialize, PartialEq)]
pub struct Stamp {
    pub revision: u64,
    pub keys: Summary,
}

impl Stamp {
    pub fn read(dir: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(dir.join(DATA).join(STAMP)).ok()?).ok()
    }
}

pub struct EntryFolder<'a>(pub &'a Directory);

impl EntryFolder<'_> {
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// The entries of the present version.
    pub fn read(&self) -> Result<Entries> {
        self.0.keep()?;
        let read = || {
            let mut entries = Entries::new();
            for file in present(fs::read_dir(self.path().join(DATA)))?.into_iter().flatten() {
                let file = file?;
                if file.file_name() != STAMP && file.file_type()?.is_file() {
                    entries.insert(file.file_name().to_string_lossy().into(), fs::read(file.path())?.into());
                }
            }
            io::Result::Ok(entries)
        };
        read().with_context(|| format!("cannot read {}", self.path().display()))
    }

    pub fn is_linked(&self, name: &str) -> bool {
        fs::read_link(self.path().join(name)).is_ok_and(|target| target == Path::new(DATA).join(name))
    }

    /// Fails if `entries` would overwrite somebody's file.
    pub fn require_room(&self, entries: &Entries) -> Result<()> {
        let root = self.path();
        let is_foreign = |name: &&str| {
            root.join(name).symlink_metadata().is_ok() && !self.is_linked(name) && !ignore::is_own(root, name)
        };
        let names: Vec<&str> = entries.keys().map(String::as_str).filter(is_foreign).collect();
        ensure!(names.is_empty(), "{} in {} is not keywheel's; move it away", names.join(", "), root.display());
        Ok(())
    }

    /// Makes the directory show `entries`, all in one step.
    pub fn write(&self, entries: &Entries, stamp: &Stamp) -> Result<()> {
        if self.read()? != *entries || Stamp::read(self.path()).as_ref() != Some(stamp) {
            self.swap(entries, stamp).with_context(|| self.cannot_write())?;
        }
        self.tidy(entries)
    }

    /// Finishes whatever a crash left half done after `entries` were written.
    pub fn tidy(&self, entries: &Entries) -> Result<()> {
        self.link_and_prune(entries).with_context(|| self.cannot_write())
    }

    fn cannot_write(&self) -> String {
        format!("cannot write to {}", self.path().display())
    }

    fn swap(&self, entries: &Entries, stamp: &Stamp) -> io::Result<()> {
        let root = self.path();
        let private = Permissions::from_mode(0o700);
        let version = tempfile::Builder::new().prefix(VERSION_PREFIX).permissions(private).tempdir_in(root)?;
        for (name, bytes) in entries {
            disk::create(&version.path().join(name), bytes.expose())?;
        }
        disk::create(&version.path().join(STAMP), &serde_json::to_vec(stamp)?)?;
        disk::sync(version.path())?;
        present(fs::remove_file(root.join(NEXT_DATA)))?;
        symlink(version.keep().file_name().unwrap_or_default(), root.join(NEXT_DATA))?;
        fs::rename(root.join(NEXT_DATA), root.join(DATA))?;
        disk::sync(root)
    }

    /// Links the entries, and removes older versions, which hold keys that are no longer accepted.
    fn link_and_prune(&self, entries: &Entries) -> io::Result<()> {
        let root = self.path();
        for name in entries.keys().filter(|name| ignore::is_own(root, name)) {
            fs::remove_file(root.join(name))?;
        }
        for name in entries.keys().filter(|name| root.join(name).symlink_metadata().is_err()) {
            symlink(Path::new(DATA).join(name), root.join(name))?;
        }
        let version = fs::read_link(root.join(DATA))?;
        for file in fs::read_dir(root)? {
            let name = file?.file_name();
            let Some(name) = name.to_str() else { continue };
            if name.starts_with(VERSION_PREFIX) && version != Path::new(name) {
                fs::remove_dir_all(root.join(name))?;
            } else if !entries.contains_key(name) && self.is_linked(name) {
                fs::remove_file(root.join(name))?;
            }
        }
        Ok(())
    }
}
