//! Reading the files of the checkout, and above all those in `tests/fixtures`.

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;

use crate::repository;

/// The folders of `tests/fixtures`, one for each release.
pub const SETS: [&str; 2] = ["v1", "v2"];

/// Public names, each as a line of `names.txt`. A line's first word says what kind of name it is.
pub type Names = BTreeSet<String>;

/// The text of a file, by its path in the checkout.
#[track_caller]
pub fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap_or_else(|error| panic!("cannot read {path}: {error}"))
}

/// One JSON file, by its folder and its name without the extension.
pub fn load<T: DeserializeOwned>(set: &str, folder: &str, name: &str) -> T {
    serde_json::from_str(&read(&format!("tests/fixtures/{set}/{folder}/{name}.json"))).unwrap()
}

/// The names of the JSON files in a folder, without the extension.
pub fn list(set: &str, folder: &str) -> BTreeSet<String> {
    let files = std::fs::read_dir(repository("tests/fixtures").join(set).join(folder)).unwrap();
    files.map(|file| file.unwrap().path().file_stem().unwrap().to_str().unwrap().into()).collect()
}

/// Fails if `today` lacks a name of one of these kinds that any release had. It may have any number of new ones.
#[track_caller]
pub fn assert_names_remain(kinds: &[&str], today: &Names) {
    let captured = SETS.map(|set| read(&format!("tests/fixtures/{set}/names.txt"))).concat();
    let mut gone = Vec::new();
    for kind in kinds {
        let names: BTreeSet<_> = captured.lines().filter(|line| line.split(' ').next() == Some(kind)).collect();
        assert!(!names.is_empty(), "no names.txt has a name of the kind {kind}");
        gone.extend(names.into_iter().filter(|name| !today.contains(*name)));
    }
    assert!(gone.is_empty(), "users rely on these names, which are gone or have changed:\n{}", gone.join("\n"));
}
