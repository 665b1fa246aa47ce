//! Answering a `KeyringConflict` as a person does, by pasting a command from its message.

use crate::{Api, Run, cli::programs, eventually, text};

pub const KEEP: &str = "keywheel.dev/keep-keyring";
pub const TAKE: &str = "keywheel.dev/take-keys";

/// Waits until `auth` is Stalled with `KeyringConflict`, and returns the message.
#[track_caller]
pub fn conflict(api: &Api) -> String {
    let stalled = || api.condition("auth", "Stalled").filter(|stalled| stalled["reason"] == "KeyringConflict");
    text(&eventually("a KeyringConflict", stalled)["message"])
}

/// The command in `message` that sets this annotation, if it offers one.
pub fn offered<'a>(message: &'a str, annotation: &str) -> Option<&'a str> {
    let mut commands = message.lines().filter_map(|line| Some(&line[line.find("kubectl annotate")?..]));
    commands.find(|command| command.contains(&format!("{annotation}=")))
}

/// Pastes the command that sets `annotation` into a shell, and waits until the policy is Ready.
#[track_caller]
pub fn paste(api: &Api, message: &str, annotation: &str) {
    let command = offered(message, annotation).unwrap_or_else(|| panic!("no command sets {annotation} in:\n{message}"));
    let bin = programs();
    api.command("/bin/sh").env("PATH", bin.path()).current_dir(&bin).args(["-euc", command]).run().success();
    api.ready("auth");
}
