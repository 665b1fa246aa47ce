//! An app that is told of each change by a command, which stands in for a restart where there is no cluster.

use keywheel_keys::digest;

use super::{Observed, State};

#[derive(Clone)]
pub struct SignalledApp {
    /// The [`State::entries_digest`] that the app was last told of. It is absent if nobody can say what the app has.
    pub told_of: Option<String>,
}

impl State {
    pub fn entries_digest(&self) -> String {
        digest(self.rendered.entries.iter().flat_map(|(name, bytes)| [name.as_bytes(), bytes.expose()]))
    }
}

impl Observed {
    /// Whether an app has yet to be told of the entries of `stored`.
    pub(crate) fn awaits_signal(&self, stored: Option<&State>) -> bool {
        self.signalled_app.as_ref().is_some_and(|app| app.told_of != stored.map(State::entries_digest))
    }
}
