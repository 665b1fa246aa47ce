//! File operations for `keywheel local`. Files are readable only by their owner, and are written so that a crash or a
//! power cut never leaves one half written.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Mutex,
};

use anyhow::{Context, Result, anyhow, bail};
use keywheel_keys::SecretBytes;

use super::ignore;

/// A directory that this process alone writes to. The system drops the lock however the process ends.
pub struct Directory {
    path: PathBuf,
    lock: Mutex<File>,
}

impl Directory {
    /// Locks the directory at `path`, creating it first if it does not exist.
    pub fn lock(path: &Path) -> Result<Self> {
        let lock = Mutex::new(acquire(path)?);
        Ok(Self { path: resolve(path)?, lock })
    }

    /// Creates and locks the directory again if it has been deleted or replaced, because the lock belongs to the old
    /// directory's inode and does not protect a new one.
    pub fn keep(&self) -> Result<()> {
        let mut lock = self.lock.lock().map_err(|_| anyhow!("the lock on {} is lost", self.path.display()))?;
        let locked = lock.metadata()?;
        if !fs::metadata(&self.path).is_ok_and(|now| (now.dev(), now.ino()) == (locked.dev(), locked.ino())) {
            *lock = acquire(&self.path)?;
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Reads a file, or returns `None` if it does not exist. Any other failure is an error.
    pub fn read(&self, name: &str) -> Result<Option<SecretBytes>> {
        let path = self.path.join(name);
        let bytes = present(fs::read(&path)).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(bytes.map(SecretBytes::from))
    }

    /// Removes a file, if it exists.
    pub fn remove(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        let removed = present(fs::remove_file(&path)).and_then(|_| sync(&self.path));
        removed.with_context(|| format!("cannot remove {}", path.display()))
    }

    /// Replaces a file atomically, by writing a temporary file and renaming it.
    pub fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let (temporary, path) = (self.path.join(format!("{name}.new")), self.path.join(name));
        let replace = || {
            present(fs::remove_file(&temporary))?;
            create(&temporary, bytes)?;
            fs::rename(&temporary, &path)?;
            sync(&self.path)
        };
        replace().with_context(|| format!("cannot write {}", path.display()))
    }
}

fn acquire(path: &Path) -> Result<File> {
    let open = || {
        if !path.is_dir() {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            sync(&path.join(".."))?;
        }
        File::open(path)
    };
    let file = open().with_context(|| format!("cannot use {} as a directory", path.display()))?;
    match file.try_lock() {
        Ok(()) => {
            ignore::all_if_empty(path).with_context(|| format!("cannot write to {}", path.display()))?;
            Ok(file)
        }
        Err(TryLockError::WouldBlock) => bail!("another `keywheel local` is using {}; stop it first", path.display()),
        Err(TryLockError::Error(error)) => Err(error).with_context(|| format!("cannot lock {}", path.display())),
    }
}

/// Makes `path` absolute and resolves its symbolic links. Unlike with `canonicalize`, its last parts need not exist.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let real = |part: &Path| Some(part.canonicalize().ok()?.join(path.strip_prefix(part).ok()?).components().collect());
    Ok(path.ancestors().find_map(real).unwrap_or_else(|| path.clone()))
}

/// Writes a new file that only its owner can read.
pub fn create(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

/// Flushes a directory to disk, so that files created or renamed in it survive a power cut.
pub fn sync(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}

/// Turns a "not found" error into `Ok(None)`.
pub fn present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
