//! A running app: it answers `sign SUBJECT` and `verify TOKEN` with a line that starts with `ok` or `error`.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;
use testkit::signers::scripts::{self, Dialogue, consumer_tool, node};
use testkit::{Entries, command, repository, signers::jwt, wait_until};

pub fn python(script: &str) -> Command {
    let mut python = scripts::python();
    python.arg(repository(script));
    python
}

/// The library behind each of the recipes in examples/apps/mounted.
#[derive(Clone, Copy, Debug)]
pub enum Library {
    Keywheel,
    PyJwt,
    Jose,
    GoJose,
    Nimbus,
}

impl Library {
    pub const ALL: [Self; 5] = [Self::Keywheel, Self::PyJwt, Self::Jose, Self::GoJose, Self::Nimbus];

    pub fn start(self, keys: &Path) -> App {
        let recipes = repository("examples/apps/mounted");
        // Node.js is done with this once the app has answered.
        let scratch = TempDir::new().unwrap();
        let mut program = match self {
            Self::Keywheel => command(env!("CARGO_BIN_EXE_rust-recipe")),
            Self::PyJwt => python("examples/apps/mounted/python/tokens.py"),
            Self::Jose => node(&recipes.join("node/tokens.mjs"), consumer_tool("node"), scratch.path()),
            Self::GoJose => command(consumer_tool("go")),
            Self::Nimbus => {
                let jars = consumer_tool("java");
                let mut java = command("java");
                java.args(["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", &jars]);
                java.arg(recipes.join("java/Tokens.java"));
                java
            }
        };
        App { polls: matches!(self, Self::Keywheel), ..App::spawn(program.arg(keys)) }
    }
}

pub struct App {
    dialogue: Dialogue,
    /// It looks at its files from time to time, as the token library does, and not for each request.
    polls: bool,
}

impl App {
    /// Starts it, and waits until it has signed a token.
    pub fn spawn(program: &mut Command) -> Self {
        let mut app = Self { dialogue: Dialogue::spawn(program), polls: false };
        app.sign("anybody").unwrap();
        app
    }

    pub fn sign(&mut self, subject: &str) -> Result<String, String> {
        self.dialogue.ask(&format!("sign {subject}"))
    }

    /// The token's subject.
    pub fn verify(&mut self, token: &str) -> Result<String, String> {
        self.dialogue.ask(&format!("verify {token}"))
    }

    /// Waits until it signs with the Current key of `delivered`, which its files hold.
    pub fn catch_up(&mut self, delivered: &Entries) {
        if self.polls {
            wait_until("the app to read its files", || {
                jwt::kid(&self.sign("anybody").unwrap()).as_ref() == Some(&delivered["current.kid"])
            });
        }
    }
}
