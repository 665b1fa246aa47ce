//! What the command line asks on a terminal, which `script` gives it.

use serde_json::{Value, json};
use testkit::{binary, cli::*, hack, steps::*};

#[test]
fn on_a_terminal_revoking_asks_first() {
    hack("apt.sh").arg("bsdutils").run().success();
    let (ns, _operator) = running(json!({"algorithm": "ES256"}));
    let on_terminal = |arguments: &str, answer: &str| {
        let mut script = ns.command("script");
        script.env("KEYWHEEL", binary()).env("SHELL", "/bin/sh");
        script.args(["-qec", &format!("\"$KEYWHEEL\" revoke auth {arguments}"), "/dev/null"]).run_with_input(answer)
    };
    let first = kid(&ns, "currentKid");
    let declined = on_terminal(&first, "\n");
    assert_says(&declined.stdout, &["[y/N]", "nothing was revoked"]);
    declined.failure();
    assert_eq!(live(&ns)["spec"]["revoke"], Value::Null);

    on_terminal(&first, "y\n").success();
    assert!(!ns.accepted_kids("auth").contains(&first));
    assert!(!on_terminal("--all --yes", "").success().contains("[y/N]"));
}
