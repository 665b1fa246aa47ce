//! The command line in a shell: with completions, in pipes, and with no kubeconfig.

use testkit::{Run, assert_says, cli::HEAD, command, keywheel};

#[test]
fn bash_completes_commands_and_flags() {
    let tabs = r#"
        COMP_WORDS=(keywheel rol) COMP_CWORD=1; _keywheel keywheel rol keywheel; echo "${COMPREPLY[@]}"
        COMP_WORDS=(keywheel revoke --gr) COMP_CWORD=2; _keywheel keywheel --gr revoke; echo "${COMPREPLY[@]}""#;
    let completions = keywheel().args(["completions", "bash"]).run().success();
    assert_eq!(command("bash").run_with_input(completions + tabs).success(), "rollback\n--grace\n");
}

#[test]
fn a_closed_pipe_ends_the_output_quietly() {
    for line in ["crd", "completions zsh", "plan -f -"] {
        let (_, writer) = std::io::pipe().unwrap();
        let output = keywheel().args(line.split(' ')).stdout(writer).run_with_input(HEAD);
        assert_eq!((output.status.code(), output.stderr.as_str()), (Some(0), ""));
    }
}

#[test]
fn with_no_kubeconfig_each_command_says_how_to_name_a_cluster() {
    let readers = ["status auth", "history auth", "consumers auth", "sign auth", "verify auth a.b.c"];
    let requests = ["rotate auth", "revoke auth --all", "rollback auth", "suspend auth", "resume auth"];
    for line in readers.into_iter().chain(requests) {
        let output = keywheel().args(line.split(' ')).run();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        assert_says(&output.stderr, &["no cluster to talk to", "--kubeconfig"]);
    }
}
