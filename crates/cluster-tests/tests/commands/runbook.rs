//! The runbook's commands, run as they are printed. They use `jq` and `age`.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;
use testkit::{answer::*, cli::*, fixture::read, hack, steps::*};

/// The `sh` blocks under a heading of the runbook.
fn script(heading: &str) -> String {
    let page = read("docs/runbook.md");
    let has_heading = |part: &&str| part.lines().next().unwrap().trim_start_matches(['#', ' ']) == heading;
    let part = page.split("\n##").filter(has_heading).find(|part| part.contains("```sh\n")).unwrap();
    part.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect()
}

const AFTER_GITOPS: &str = "Restore after GitOps has made the policy";

/// Somebody who follows the runbook, with a directory to work in and the variables that the page asks for.
struct Reader {
    dir: TempDir,
    kid: String,
    token: String,
}

impl Reader {
    /// `KID` and `TOKEN` are those of the key that signs now.
    fn of(api: &Api) -> Self {
        hack("apt.sh").args(["age", "jq"]).run().success();
        Self { dir: programs(), kid: kid(api, "currentKid"), token: sign(api) }
    }

    /// Runs the commands under a heading, and returns what they print.
    fn follow(&self, api: &Api, heading: &str) -> String {
        let path = format!("{}:{}", self.dir.path().display(), std::env::var("PATH").unwrap());
        let mut shell = api.command("bash");
        shell.env("KID", &self.kid).env("TOKEN", &self.token).env("PATH", path).current_dir(&self.dir);
        shell.args(["-euo", "pipefail", "-c", &script(heading)]).run().success()
    }

    fn take_keys(&self, api: &Api) {
        paste(api, &self.follow(api, "Read the message"), TAKE);
        self.follow(api, "Confirm");
    }
}

fn spec() -> Value {
    json!({"algorithm": "ES256", "propagationDelay": "1s"})
}

/// Deletes the policy and both of its Secrets, which the operator does not see until all are gone.
fn lose_everything(api: &Api, operator: &mut Operator) {
    operator.kill();
    api.kubectl(&["delete", "jsp/auth", "secret/auth", "secret/auth-keyring"]).success();
    operator.restart();
}

#[test]
fn the_runbook_revokes_leaked_keys() {
    let (ns, _operator) = running(spec());
    let (reader, leaked) = (Reader::of(&ns), ns.accepted_kids("auth"));
    reader.follow(&ns, "Revoke");
    assert!(ns.accepted_kids("auth").iter().all(|kid| !leaked.contains(kid)));
    assert_says(&reader.follow(&ns, "Check"), &["KeyRevoked", &reader.kid]);

    let (old, new) = ("k3Jx9QvB7mWn2RtY5cLp8ZdF4hGs6AeU", "T1oN0iMy7bVq4XwE9uKa2SfH5jDg8CrP");
    ns.app_secret("provider", Some("api"), &[("X_API_KEY", old)]);
    let import = json!({"secretName": "provider", "current": {"key": "X_API_KEY"}, "follow": true});
    ns.ready_policy("api", json!({"import": import}));
    fs::write(reader.dir.path().join("new-key"), format!("{new}\n")).unwrap();
    reader.follow(&ns, "A provider's key");
    assert_eq!((ns.entries("api")["current.key"].as_str(), ns.accepted_kids("api").len()), (new, 1));
}

#[test]
fn the_runbook_undoes_a_bad_rotation() {
    let (ns, _operator) = running(spec());
    let reader = Reader::of(&ns);
    run(&ns, "rotate auth --wait").success();
    let of_bad_key = sign(&ns);
    reader.follow(&ns, "A bad rotation");
    assert_eq!(kid(&ns, "currentKid"), reader.kid);
    assert!(accepts(&ns, &of_bad_key));
}

#[test]
fn the_runbook_restores_a_backup_into_its_own_namespace_or_another() {
    let (ns, mut operator) = running(spec());
    let reader = Reader::of(&ns);
    run(&ns, "rotate auth --wait").success();
    let entries = ns.entries("auth");
    reader.follow(&ns, "Back up");
    let backup = fs::read(reader.dir.path().join("auth.age")).unwrap();
    assert!(!String::from_utf8_lossy(&backup).contains("keyring.json"));

    lose_everything(&ns, &mut operator);
    let (elsewhere, _operator) = start();
    for place in [&ns, &elsewhere] {
        reader.follow(place, "Restore");
        assert_eq!(place.entries("auth"), entries);
    }
}

#[test]
fn the_runbook_restores_after_gitops_has_made_the_policy_and_loses_the_tokens_of_neither_ring() {
    let (ns, mut operator) = running(spec());
    let reader = Reader::of(&ns);
    reader.follow(&ns, "Back up");
    lose_everything(&ns, &mut operator);
    let (elsewhere, _operator) = start();
    for place in [&ns, &elsewhere] {
        place.policy("auth", spec());
        let (signer, new_token) = (place.ready("auth")["currentKid"].clone(), sign(place));
        assert!(!accepts(place, &reader.token));

        reader.follow(place, AFTER_GITOPS);
        reader.take_keys(place);
        assert_eq!(place.status("auth")["currentKid"], signer);
        assert!(accepts(place, &new_token) && accepts(place, &reader.token));
        let ring = place.get("Secret", "auth-keyring").unwrap();
        assert!(!ring["metadata"].to_string().contains("last-applied-configuration"));
    }
}
