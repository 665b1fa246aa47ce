//! Keeps a panic in the template library from ending the process. Without this, anyone who can write a policy could
//! crash the operator with a template.

use std::{
    cell::Cell,
    panic::{AssertUnwindSafe, catch_unwind},
};

thread_local!(static CATCHING: Cell<bool> = const { Cell::new(false) });

/// Returns the result of `work`, or `None` if it panics. `work` must not leave shared state half changed if it panics.
pub fn catch_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    CATCHING.set(true);
    let result = catch_unwind(AssertUnwindSafe(work));
    CATCHING.set(false);
    result.ok()
}

/// Makes every panic outside a template's rendering abort the process. Otherwise only the panicking task would die, and if
/// that were a watch, the process would run on with stale data. A caught panic is not printed, because its message may
/// quote a key.
pub fn abort_on_other_panics() {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !CATCHING.get() {
            print(panic);
            std::process::abort();
        }
    }));
}
