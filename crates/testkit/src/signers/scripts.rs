//! Scripts in other languages, and the JWT libraries that they use.

use std::io::{BufRead, BufReader, Lines, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::LazyLock;

use crate::{Run, command, hack};

/// The path of what `hack/consumer-tools.sh` installs for a language.
pub fn consumer_tool(language: &str) -> String {
    hack("consumer-tools.sh").arg(language).run().success().trim().into()
}

/// An interpreter that has PyJWT and cryptography, and writes no bytecode into the checkout.
pub fn python() -> Command {
    static PYTHON: LazyLock<String> = LazyLock::new(|| consumer_tool("python"));
    let mut python = command(&*PYTHON);
    python.env("PYTHONDONTWRITEBYTECODE", "1");
    python
}

/// Runs a copy of `script` in `dir`, because Node.js looks for packages only beside the script.
pub fn node(script: &Path, modules: impl AsRef<Path>, dir: &Path) -> Command {
    let copy = dir.join(script.file_name().unwrap());
    std::fs::copy(script, &copy).unwrap();
    std::os::unix::fs::symlink(modules, dir.join("node_modules")).unwrap();
    let mut node = command("node");
    node.arg(copy);
    node
}

/// A running program that answers each line with one that starts with `ok` or `error`.
pub struct Dialogue {
    process: Child,
    answers: Lines<BufReader<ChildStdout>>,
}

impl Dialogue {
    pub fn spawn(program: &mut Command) -> Self {
        let mut process = program.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { answers: BufReader::new(process.stdout.take().unwrap()).lines(), process }
    }

    /// What follows `ok`, or else the whole answer.
    pub fn ask(&mut self, line: &str) -> Result<String, String> {
        writeln!(self.process.stdin.as_ref().unwrap(), "{line}").unwrap();
        let answer = self.answers.next().expect("the program ended, and said why above").unwrap();
        answer.strip_prefix("ok ").map(String::from).ok_or(answer)
    }
}

impl Drop for Dialogue {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}
