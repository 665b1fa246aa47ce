//! The `.gitignore` that keeps the keys in a directory from being committed.

use std::{fs, io, path::Path};

use super::disk;

const NAME: &str = ".gitignore";
const HEADER: &str = "# Written by keywheel, to keep private keys out of Git.\n";

/// keywheel's files in the entries' directory. The entries themselves are only links to these.
pub const IN_ENTRIES: &str = "/..data*\n/..keywheel_*\n";
/// keywheel's files in the key ring's directory.
pub const IN_KEYRING: &str = "/keyring.json*\n/policy.json*\n/signalled*\n";

/// Has Git ignore all of `directory` if that is empty, and so is keywheel's alone.
pub fn all_if_empty(directory: &Path) -> io::Result<()> {
    if fs::read_dir(directory)?.next().is_some() {
        return Ok(());
    }
    write(directory, "*\n")
}

/// Has Git ignore `patterns` in a directory that may have somebody's files too, unless it has a `.gitignore`.
pub fn own_files(directory: &Path, patterns: &str) {
    if directory.join(NAME).symlink_metadata().is_err()
        && let Err(error) = write(directory, &format!("{patterns}/{NAME}\n"))
    {
        tracing::warn!("cannot write {} ({error}), so keep its keys out of Git", directory.join(NAME).display());
    }
}

/// Whether `name` in `directory` is the `.gitignore` that keywheel wrote. An entry of that name may take its place.
pub fn is_own(directory: &Path, name: &str) -> bool {
    let path = directory.join(name);
    name == NAME && !path.is_symlink() && fs::read_to_string(path).is_ok_and(|text| text.starts_with(HEADER))
}

fn write(directory: &Path, patterns: &str) -> io::Result<()> {
    disk::create(&directory.join(NAME), [HEADER, patterns].concat().as_bytes())
}
