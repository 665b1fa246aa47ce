//! Runs each command of the tutorial that has its output beside it, and compares the two.

use std::fs;
use std::os::unix::fs::symlink;

use regex_lite::Regex;
use testkit::{Run, repository, tool, wait_until};

use crate::node::{self, binary};

/// Each command in the page's `console` blocks, with the lines that follow it.
fn steps(page: &str) -> Vec<(&str, &str)> {
    let blocks = page.split("```console").skip(1).map(|rest| rest.split("\n```").next().unwrap());
    blocks
        .flat_map(|block| block.split("\n$ ").skip(1))
        .map(|step| step.split_once('\n').unwrap_or((step, "")))
        .collect()
}

/// The output without what differs from one run to the next.
fn outline(output: &str) -> String {
    let differences = [
        (r"\d{8}-\d{6}-[0-9a-z]{12}", "KID"),
        (r"\(?(in )?\b(\d+[dhms] ?)+\b( ?ago)?\)?|\(now\)|\bnow\b", ""),
        (r"\d+", "0"),
        (r"[-# ]*\|[-#]*", " "),
        (r"(?m)^(waiting:|Annotated ).*$", ""),
        (r"\s+", " "),
    ];
    let replace = |text: String, (pattern, with)| Regex::new(pattern).unwrap().replace_all(&text, with).into_owned();
    differences.into_iter().fold(output.to_owned(), replace).trim().into()
}

#[test]
fn the_tutorial_shows_what_its_commands_print() {
    let (ns, dir) = (node::namespace("tutorial"), tempfile::tempdir().unwrap());
    let examples = dir.path().join("examples/tutorial");
    fs::create_dir_all(&examples).unwrap();
    // The node can pull no image, and has one with the same programs as the tutorial's.
    for name in ["policy.yaml", "app.yaml"] {
        let text = fs::read_to_string(repository("examples/tutorial").join(name)).unwrap();
        fs::write(examples.join(name), text.replace("app:tutorial", "app:e2e")).unwrap();
    }
    symlink(binary(), dir.path().join("keywheel")).unwrap();
    symlink(tool("kubectl"), dir.path().join("kubectl")).unwrap();
    fs::write(dir.path().join("variables"), "TOKEN=").unwrap();

    let run = |command: &str| {
        let script = format!("PATH=$PWD:$PATH; source variables; {{ {command}; }} 2>&1; declare -p TOKEN > variables");
        ns.command("bash").current_dir(&dir).args(["-c", &script]).run().success()
    };
    let page = fs::read_to_string(repository("docs/tutorial.md")).unwrap();
    let (steps, mut differing) = (steps(&page), Vec::new());
    assert!(steps.len() > 10);
    for (command, shown) in steps {
        let mut printed = run(command);
        // The page tells the reader that a pod takes a moment to see a revocation.
        if shown.starts_with("Refused") {
            wait_until("the pod to refuse the token", || {
                printed = run(command);
                printed.starts_with("Refused")
            });
        }
        differing.extend((outline(&printed) != outline(shown)).then(|| format!("$ {command}\n{printed}")));
    }
    assert!(differing.is_empty(), "these commands print something else:\n{}", differing.concat());
}
