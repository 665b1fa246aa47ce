//! Keeps a panic in the template library from ending the process, which any author of a policy could then do.

use std::{
    cell::Cell,
    panic::{AssertUnwindSafe, catch_unwind},
};

thread_local!(static CATCHING: Cell<bool> = const { Cell::new(false) });

/// What `work` gives, or `None` if it panics. It must change nothing that outlives it.
pub fn catch_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    CATCHING.set(true);
    let result = catch_unwind(AssertUnwindSafe(work));
    CATCHING.set(false);
    result.ok()
}

/// Makes every other panic end the process, since a task that died alone could be a watch. One that is contained is not
/// printed, since its message may quote a key.
pub fn abort_on_other_panics() {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !CATCHING.get() {
            print(panic);
            std::process::abort();
        }
    }));
}
