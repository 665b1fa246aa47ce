//! Private files that survive a crash or a power cut whole.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Mutex,
};

use anyhow::{Context, Result, anyhow, bail};

use crate::jose::SecretBytes;

/// A directory that this process alone writes to. The system drops the lock however the process ends.
pub struct Directory {
    path: PathBuf,
    lock: Mutex<File>,
}

impl Directory {
    /// Creates it if need be.
    pub fn lock(path: &Path) -> Result<Self> {
        let lock = Mutex::new(acquire(path)?);
        Ok(Self { path: resolve(path)?, lock })
    }

    /// Makes and locks it again if it has been deleted or replaced, since the lock went with the old one.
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

    /// Only a file that does not exist is `None`.
    pub fn read(&self, name: &str) -> Result<Option<SecretBytes>> {
        let path = self.path.join(name);
        let bytes = present(fs::read(&path)).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(bytes.map(SecretBytes::from))
    }

    /// Replaces a file in one step.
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
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => bail!("another `keywheel local` is using {}; stop it first", path.display()),
        Err(TryLockError::Error(error)) => Err(error).with_context(|| format!("cannot lock {}", path.display())),
    }
}

/// `path` with no links in it. Its last parts need not exist.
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

/// Makes the names in a directory durable.
pub fn sync(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}

/// `None` in place of the error that something does not exist.
pub fn present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
