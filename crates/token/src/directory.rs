//! Reads the entries of a directory that the kubelet may be swapping at that moment.
//!
//! The kubelet writes each version of a Secret to a new directory, points the link `..data` at it, and deletes the old
//! one. Each entry is a link through `..data`.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use zeroize::Zeroizing;

use super::set::{CURRENT_JWK, CURRENT_KID, CURRENT_TRANSIT, JWKS, TTL};
use super::{KeySet, LoadError};

/// No entry can be larger than this, because a whole Secret is limited to 1 MiB.
const MAX_ENTRY_LEN: u64 = 1024 * 1024;
const MAX_ATTEMPTS: usize = 10;

/// The entries as they were at one moment.
#[derive(Default)]
pub(super) struct Snapshot {
    entries: Vec<(&'static str, Zeroizing<Vec<u8>>)>,
    /// Why a signing entry could not be read. This does not fail the whole snapshot, because a revocation in
    /// `jwks.json` must still take effect.
    signing_error: Option<LoadError>,
}

impl Snapshot {
    pub fn read(dir: &Path) -> Result<Self, LoadError> {
        for _ in 0..MAX_ATTEMPTS {
            let before = Version::of(dir)?;
            let snapshot = Self::read_version(&before);
            if Version::of(dir)? == before {
                return snapshot;
            }
        }
        Err(read_error(dir, io::Error::other("it changed during every attempt to read it")))
    }

    fn read_version(version: &Version) -> Result<Self, LoadError> {
        let (Version::Mounted(dir) | Version::Plain(dir)) = version;
        let mut snapshot = Self::default();
        for name in [JWKS, CURRENT_JWK, CURRENT_KID, CURRENT_TRANSIT, TTL] {
            let path = dir.join(name);
            match read_file(&path) {
                Ok(bytes) => snapshot.entries.push((name, bytes)),
                // The kubelet writes a version completely before it links to it, so a mounted version with no
                // `jwks.json` is a Secret that keywheel has emptied, as when a share is withdrawn. In a plain directory
                // the file may not have been written yet, so there its absence is an error.
                Err(error) if is_absent(&error) && (name != JWKS || matches!(version, Version::Mounted(_))) => {}
                Err(error) if name == JWKS => return Err(read_error(&path, error)),
                Err(error) => snapshot.signing_error = Some(read_error(&path, error)),
            }
        }
        // If the kubelet deleted this version during the read, its entries only seemed to be absent, so the read fails.
        fs::metadata(dir).map_err(|error| read_error(dir, error))?;
        Ok(snapshot)
    }

    pub fn same_as(&self, other: &Self) -> bool {
        self.entries == other.entries && self.signing_error.is_some() == other.signing_error.is_some()
    }

    pub fn parse(&self) -> Result<KeySet, LoadError> {
        let entry = |name: &str| self.entries.iter().find(|entry| entry.0 == name).map(|entry| entry.1.as_slice());
        if entry(JWKS).is_none() {
            return Ok(KeySet::default());
        }
        let mut set = KeySet::from_entries(entry)?;
        if set.signer.is_none() && self.signing_error.is_some() {
            set.signing_error.clone_from(&self.signing_error);
        }
        Ok(set)
    }
}

/// The directory that holds one version of the entries.
#[derive(PartialEq)]
enum Version {
    Mounted(PathBuf),
    Plain(PathBuf),
}

impl Version {
    fn of(dir: &Path) -> Result<Self, LoadError> {
        match fs::read_link(dir.join("..data")) {
            Ok(target) => Ok(Self::Mounted(dir.join(target))),
            Err(_) => fs::canonicalize(dir).map(Self::Plain).map_err(|error| read_error(dir, error)),
        }
    }
}

fn read_file(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    // The file's type is checked before it is opened, because opening a named pipe would block.
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() || metadata.len() > MAX_ENTRY_LEN {
        return Err(io::Error::other("it is not a file of at most 1 MiB"));
    }
    // The buffer is allocated at its full size, because growing it would leave behind a copy of the key that is not
    // wiped.
    let mut bytes = Zeroizing::new(Vec::with_capacity(metadata.len() as usize + 1));
    File::open(path)?.take(MAX_ENTRY_LEN).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn is_absent(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
}

fn read_error(path: &Path, cause: io::Error) -> LoadError {
    LoadError::Read { path: path.into(), cause: Arc::new(cause) }
}
