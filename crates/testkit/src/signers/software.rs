//! What the scenario needs to know about a program.

use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::{Entries, command, repository};

use super::{pods::Container, scripts};

/// Only a failing test waits this long for a start or a rollout, so it can allow for Airflow on a very busy machine.
pub const WAIT_LIMIT: Duration = Duration::from_secs(600);

pub trait Software {
    /// Its folder in examples/software.
    const RECIPE: &str;

    /// The command that runs it in the foreground, as one process. The caller adds the container's variables.
    fn command(&self, container: &Container) -> Command;

    fn is_ready(&self, address: SocketAddr) -> bool {
        TcpStream::connect(address).is_ok()
    }

    /// Gets a new token or session from it. If it only verifies, this signs with `secret` as its issuer would.
    ///
    /// The token must outlive the test. Otherwise its refusal would not show that the program has dropped its key.
    fn issue(&self, address: SocketAddr, secret: &Entries) -> String;

    fn accepts(&self, address: SocketAddr, token: &str) -> bool;
}

/// One of the small apps that stand for a user's own code.
pub fn app(file: &str) -> PathBuf {
    repository("crates/cluster-tests/tests/interop/signers/apps").join(file)
}

/// Runs one of the apps in the container's folder, and on its port.
pub fn node_app(installed: &Path, file: &str, container: &Container) -> Command {
    let mut node = scripts::node(&app(file), installed.join("node_modules"), &container.path(""));
    node.arg(container.address.port().to_string());
    node
}

/// Runs a Python program of an installed environment, which then writes no bytecode into the checkout.
pub fn python_program(installed: &Path, name: &str) -> Command {
    let mut program = command(installed.join("venv/bin").join(name));
    program.env("PYTHONDONTWRITEBYTECODE", "1");
    program
}
