//! A mutex for data that tasks share.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// It is only held for short, synchronous work on plain data, which is still sound if a holder has panicked.
#[derive(Debug, Default)]
pub struct Shared<T>(Mutex<T>);

impl<T> Shared<T> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
