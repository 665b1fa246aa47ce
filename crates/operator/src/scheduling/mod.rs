//! Deciding when work is done: the queue of policies, and the generation of slow keys in the background.

mod key_generator;
mod queue;
mod rivals;

pub use key_generator::KeyGenerator;
pub use queue::{Queue, Requeue, Trigger, Work};
pub use rivals::Rivals;
