//! Imports of keys that Python, Java and OpenSSH make and read.

mod conversions;
mod property;

use std::{process::Command, sync::LazyLock};

use testkit::{Run, command, hack};

/// An interpreter that has PyJWT and cryptography.
fn python() -> Command {
    static PYTHON: LazyLock<String> =
        LazyLock::new(|| hack("consumer-tools.sh").arg("python").run().success().trim().into());
    let mut python = command(&*PYTHON);
    python.env("PYTHONDONTWRITEBYTECODE", "1");
    python
}
