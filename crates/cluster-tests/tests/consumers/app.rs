//! A running app: it answers `sign SUBJECT` and `verify TOKEN` with a line that starts with `ok` or `error`.

use std::io::{BufRead, BufReader, Lines, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;
use testkit::{Entries, Run, command, hack, repository, wait_until};

fn installed(tools: &str) -> String {
    hack("consumer-tools.sh").arg(tools).run().success().trim().into()
}

pub fn python(script: &str) -> Command {
    static PYTHON: LazyLock<String> = LazyLock::new(|| installed("python"));
    let mut python = command(&*PYTHON);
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
        // Node looks for packages beside the script. It is done with both once the app has answered.
        let scratch = TempDir::new().unwrap();
        let mut program = match self {
            Self::Keywheel => command(env!("CARGO_BIN_EXE_rust-recipe")),
            Self::PyJwt => python("examples/apps/mounted/python/tokens.py"),
            Self::Jose => {
                std::os::unix::fs::symlink(installed("node"), scratch.path().join("node_modules")).unwrap();
                std::fs::copy(recipes.join("node/tokens.mjs"), scratch.path().join("tokens.mjs")).unwrap();
                let mut node = command("node");
                node.arg(scratch.path().join("tokens.mjs"));
                node
            }
            Self::GoJose => command(installed("go")),
            Self::Nimbus => {
                let jars = installed("java");
                let mut java = command("java");
                java.args(["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", &jars]);
                java.arg(recipes.join("java/Tokens.java"));
                java
            }
        };
        let mut app = App::spawn(program.arg(keys));
        app.polls = matches!(self, Self::Keywheel);
        app
    }
}

pub struct App {
    process: Child,
    answers: Lines<BufReader<ChildStdout>>,
    /// It looks at its files from time to time, as the token library does, and not for each request.
    polls: bool,
}

impl App {
    /// Starts it, and waits until it has signed a token.
    pub fn spawn(program: &mut Command) -> Self {
        let mut process = program.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap()).lines();
        let mut app = Self { process, answers, polls: false };
        app.sign("anybody").unwrap();
        app
    }

    pub fn sign(&mut self, subject: &str) -> Result<String, String> {
        self.ask(&format!("sign {subject}"))
    }

    /// The token's subject.
    pub fn verify(&mut self, token: &str) -> Result<String, String> {
        self.ask(&format!("verify {token}"))
    }

    /// Waits until it signs with the Current key of `delivered`, which its files hold.
    pub fn catch_up(&mut self, delivered: &Entries) {
        if self.polls {
            wait_until("the app to read its files", || {
                let header = jsonwebtoken::decode_header(self.sign("anybody").unwrap()).unwrap();
                header.kid.as_ref() == Some(&delivered["current.kid"])
            });
        }
    }

    fn ask(&mut self, line: &str) -> Result<String, String> {
        writeln!(self.process.stdin.as_ref().unwrap(), "{line}").unwrap();
        let answer = self.answers.next().expect("the app ended, and said why above").unwrap();
        answer.strip_prefix("ok ").map(String::from).ok_or(answer)
    }
}

impl Drop for App {
    fn drop(&mut self) {
        // Waiting closes its input, which ends it.
        let _ = self.process.wait();
    }
}
