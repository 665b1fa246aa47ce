//! A policy gives its author no power over Secrets that they lacked.

use serde_json::json;
use testkit::steps::*;

/// Runs the command that ends a message, as a user would.
fn run_advice(ns: &Namespace, message: &str) {
    let (_, command) = message.rsplit_once("kubectl ").expect(message);
    ns.kubectl(&command.split(' ').collect::<Vec<_>>()).success();
}

#[test]
fn somebody_elses_secret_is_untouched_until_the_advised_command_is_run() {
    let (ns, operator) = start();
    let theirs = ns.app_secret("auth", None, &[("DATABASE_URL", "postgres://db")]);
    ns.policy("auth", quick(json!({})));
    let message = ns.because("auth", "Stalled", "ConsentMissing");
    ns.announced("auth", "Warning", "ConsentMissing", "kubectl label");
    assert_eq!(ns.get("Secret", "auth"), Some(theirs));
    assert!(!public_record(&ns, &operator).contains("DATABASE_URL"));

    run_advice(&ns, &message);
    ns.ready("auth");
    ns.rotate("auth");
    assert_eq!(ns.entries("auth")["DATABASE_URL"], "postgres://db");
}

#[test]
fn the_advised_command_also_works_on_a_secret_that_is_labelled_for_a_policy_that_is_gone() {
    let (ns, _operator) = start();
    ns.app_secret("auth", Some("misspelt"), &[]);
    ns.policy("auth", json!({}));
    let message = ns.because("auth", "Stalled", "ConsentMissing");
    assert!(!message.contains("misspelt"));
    run_advice(&ns, &message);
    ns.ready("auth");
}

#[test]
fn an_import_reads_nothing_until_the_advised_command_is_run() {
    let (ns, _operator) = start();
    let key = random_text();
    ns.app_secret("legacy", None, &[("JWT_SECRET", &key)]);
    ns.policy("auth", json!({"import": {"secretName": "legacy", "current": {"key": "JWT_SECRET"}}}));
    let message = ns.because("auth", "Stalled", "ConsentMissing");
    assert_eq!(ns.list("Secret").len(), 1);

    run_advice(&ns, &message);
    ns.ready("auth");
    assert_eq!(ns.entries("auth")["current.key"], key);
}

#[test]
fn an_entry_of_another_writer_is_never_overwritten() {
    let (ns, _operator) = start();
    ns.app_secret("fresh", Some("fresh"), &[("current.key", "theirs")]);
    ns.policy("fresh", json!({}));
    assert_says(&ns.because("fresh", "Stalled", "EntryConflict"), &["current.key", "import"]);
    assert_eq!(ns.entries("fresh")["current.key"], "theirs");

    ns.ready_policy("auth", json!({}));
    ns.patch("Secret", "auth", data(&[("JWT_SECRET", "theirs")]));
    ns.edit("auth", json!({"secret": {"templates": {"JWT_SECRET": "{{ current.key }}"}}}));
    assert_says(&ns.because("auth", "Stalled", "EntryConflict"), &["JWT_SECRET"]);
    assert_eq!(ns.entries("auth")["JWT_SECRET"], "theirs");

    ns.patch("Secret", "auth", json!({"data": {"JWT_SECRET": null}}));
    ns.ready("auth");
    assert_eq!(ns.entries("auth")["JWT_SECRET"], ns.entries("auth")["current.key"]);
}

#[test]
fn no_policy_writes_or_imports_a_key_ring_or_replaces_a_secret_with_one() {
    let (ns, _operator) = start_with(json!({}));
    ns.app_secret("blocked-keyring", None, &[("theirs", "kept")]);
    let versions = || [ns.version("auth-keyring"), ns.version("blocked-keyring")];
    ns.seen("auth");
    let before = versions();
    for (name, spec) in [
        ("writer", json!({"secret": {"name": "auth-keyring"}})),
        ("reader", json!({"import": {"secretName": "auth-keyring", "current": {"key": "keyring.json"}}})),
        ("blocked", json!({})),
    ] {
        ns.policy(name, spec);
        ns.because(name, "Stalled", "ConsentMissing");
        assert_eq!(ns.secret(name), None);
    }
    assert_eq!(versions(), before);
}
