//! Today's `keywheel local` takes over the directories that an earlier release left.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use testkit::{fixture, steps::*};

use crate::folder::{self, Folder};

/// Runs `check` on a fresh copy of each key family's folder.
fn for_each_family(check: impl Fn(&str, &Folder, &Path)) {
    for set in fixture::SETS {
        for family in fixture::list(set, "local") {
            let captured: Folder = fixture::load(set, "local", &family);
            check(&family, &captured, captured.unpack().path());
        }
    }
}

/// The entries as an app reads them, through their links.
fn entries(root: &Path) -> Entries {
    let names = fs::read_dir(root.join("keys")).unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    let read = |name: String| (name.clone(), fs::read_to_string(root.join("keys").join(name)).unwrap());
    names.filter(|name| !name.starts_with("..") && name != ".gitignore").map(read).collect()
}

#[test]
fn no_entry_is_written_and_no_app_is_told_to_reload() {
    // A file that is written again with the same bytes has another inode or another time.
    let versions = |root: &Path| -> BTreeMap<_, _> {
        let version = |file: fs::Metadata| (file.ino(), file.modified().unwrap(), file.mode());
        let paths = entries(root).into_keys().map(|entry| root.join("keys").join(entry));
        paths.map(|path| (path.clone(), version(path.metadata().unwrap()))).collect()
    };
    for_each_family(|family, captured, root| {
        let state = || (entries(root), versions(root), fs::read_to_string(root.join("reloads")).unwrap());
        let before = state();
        folder::run_once(root, captured.time);
        assert_eq!(state(), before, "{family}");
    });
}

#[test]
fn lost_entries_are_rendered_to_the_same_bytes() {
    for_each_family(|family, captured, root| {
        let before = entries(root);
        fs::remove_dir_all(root.join("keys")).unwrap();
        folder::run_once(root, captured.time);
        assert_eq!(entries(root), before, "{family}");
    });
}

#[test]
fn a_lost_ring_is_rebuilt_from_the_entries() {
    for_each_family(|family, captured, root| {
        let mut before = entries(root);
        fs::remove_dir_all(root.join("keys.keyring")).unwrap();
        folder::run_once(root, captured.time);
        assert!(root.join("keys.keyring/keyring.json").exists(), "{family}");
        let mut after = entries(root);
        // Only the ring had the private half of an asymmetric Next key. That key stays accepted, and another is staged.
        if family != "hmac" {
            let [old, new] = [&mut before, &mut after].map(|entries| parse(&entries.remove("jwks.json").unwrap()));
            let (old, new) = (items(&old["keys"]), items(&new["keys"]));
            assert!(old.iter().all(|key| new.contains(key)), "{family}: {old:?} are not all in {new:?}");
            assert_eq!(new.len(), old.len() + 1, "{family}");
        }
        assert_eq!(after, before, "{family}");
    });
}

#[test]
fn a_token_from_the_earlier_release_verifies() {
    for_each_family(|family, captured, root| {
        let report = folder::run(root, captured.time, &["verify", "--dir", "keys", "-o", "json", &captured.token]);
        assert_eq!(parse(&report)["claims"]["sub"], family, "{report}");
    });
}
