//! A Secret volume, updated in the kubelet's order: write a new directory, swap `..data`, fix the links, delete the old.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::{items, text};

pub type Entries = BTreeMap<String, Vec<u8>>;

/// A file for each entry of a Secret.
pub fn bytes(secret: &crate::Entries) -> Entries {
    secret.iter().map(|(name, text)| (name.clone(), text.clone().into())).collect()
}

/// The files of a pod's Secret volume, if it has one.
pub fn files(pod_spec: &Value, secret: &crate::Entries) -> Entries {
    let Some(source) = items(&pod_spec["volumes"]).iter().find_map(|volume| volume.get("secret")) else {
        return Entries::new();
    };
    match items(&source["items"]) {
        [] => bytes(secret),
        chosen => chosen.iter().map(|item| (text(&item["path"]), secret[&text(&item["key"])].clone().into())).collect(),
    }
}

pub struct Volume {
    dir: TempDir,
    version: usize,
    entries: Entries,
}

impl Volume {
    pub fn new(entries: &Entries) -> Self {
        let mut volume = Self { dir: TempDir::new().unwrap(), version: 0, entries: Entries::new() };
        volume.deliver(entries);
        volume
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    pub fn deliver(&mut self, entries: &Entries) {
        if self.version > 0 && *entries == self.entries {
            return;
        }
        let root = self.dir.path();
        let (old, new) = (format!("..{}", self.version), format!("..{}", self.version + 1));
        fs::create_dir(root.join(&new)).unwrap();
        for (name, bytes) in entries {
            fs::write(root.join(&new).join(name), bytes).unwrap();
        }
        symlink(&new, root.join("..data_tmp")).unwrap();
        fs::rename(root.join("..data_tmp"), root.join("..data")).unwrap();
        for added in entries.keys().filter(|name| !self.entries.contains_key(*name)) {
            symlink(Path::new("..data").join(added), root.join(added)).unwrap();
        }
        for removed in self.entries.keys().filter(|name| !entries.contains_key(*name)) {
            fs::remove_file(root.join(removed)).unwrap();
        }
        if self.version > 0 {
            fs::remove_dir_all(root.join(old)).unwrap();
        }
        self.version += 1;
        self.entries = entries.clone();
    }
}
