//! `rotate`, `revoke`, `rollback`, `suspend` and `resume`, and what `status` and `history` then show.

use std::thread;

use serde_json::{Value, json};
use testkit::{Background, binary, cli::*, steps::*};

#[test]
fn a_rotation_keeps_tokens_valid_and_is_credited_to_a_caller_who_may_not_read_secrets() {
    let (ns, _operator) = running(json!({"propagationDelay": "2s"}));
    let (token, first, next) = (sign(&ns), kid(&ns, "currentKid"), kid(&ns, "nextKid"));
    let on_call = user(&ns, "on-call", &["get", "patch"]);
    let name = format!("system:serviceaccount:{}:on-call", ns.name());

    assert_says(&run(&on_call, "rotate auth --wait --reason drill").success(), &[&format!("Done: {next} signs")]);
    assert_eq!(ns.entries("auth")["current.kid"], next);
    assert!(accepts(&ns, &token));
    let entry = last(&ns, "KeyRotated");
    assert_eq!((&entry["by"], &entry["reason"]), (&json!(name), &json!("drill")));
    assert_says(&run(&on_call, "history auth").success(), &[&name, "drill", &next]);
    let shown = run(&on_call, "status auth").success();
    assert_says(&shown, &["Ready", "Retired", &format!("{first} expires"), "starts signing"]);

    // This one has to wait for its key to propagate, and must not inherit the reason.
    let third = kid(&ns, "nextKid");
    run(&on_call, "rotate auth --wait").success();
    let entry = last(&ns, "KeyRotated");
    assert_eq!((&entry["kid"], &entry["by"], &entry["reason"]), (&json!(third), &json!(name), &json!("requested")));

    let writers = &live(&ns)["metadata"]["managedFields"];
    assert!(items(writers).iter().any(|writer| writer["manager"] == "keywheel-cli"));
    assert_says(&run(&on_call, "rotate auth --dry-run").failure(), &["--dry-run must read the key ring", "forbidden"]);
}

#[test]
fn a_wait_does_not_take_an_earlier_rotation_for_its_own_and_force_does_not_wait() {
    let (ns, _operator) = running(json!({"propagationDelay": "1h"}));
    run(&ns, "rotate auth --wait").success();
    let (second, third) = (kid(&ns, "currentKid"), kid(&ns, "nextKid"));
    assert_says(&run(&ns, "rotate auth --wait --timeout 2s").failure(), &["not done after 2s", "the request stands"]);
    assert_eq!(ns.await_condition("auth", "RotationPending")["reason"], "WaitingForPropagation");
    assert_eq!(kid(&ns, "currentKid"), second);
    run(&ns, "rotate auth --force").success();
    assert_eq!(ns.entries("auth")["current.kid"], third);
}

#[test]
fn a_wait_fails_when_the_policy_is_suspended_meanwhile() {
    let (ns, _operator) = running(json!({"rotation": {"minInterval": "1h"}}));
    let mut command = ns.command(binary());
    let mut waiting = Background::spawn(command.args(["rotate", "auth", "--wait"]), &ns.cluster().scratch("wait.log"));
    wait_until("progress", || waiting.log().contains("rotation.minInterval"));
    run(&ns, "suspend auth").success();
    assert!(!waiting.wait().success());
    assert_says(&waiting.log(), &["suspended or pinned"]);
}

#[test]
fn a_grace_keeps_the_outgoing_key_until_its_time_and_a_second_revocation_only_shortens_it() {
    let (ns, _operator) = running(json!({"algorithm": "ES256"}));
    let (token, first) = (sign(&ns), kid(&ns, "currentKid"));
    run(&ns, "rotate auth --grace 1h --wait").success();
    assert_ne!(kid(&ns, "currentKid"), first);
    assert!(accepts(&ns, &token));
    assert_says(&run(&ns, "status auth").success(), &[&format!("{first} is revoked")]);

    let entries = || live(&ns)["spec"]["revoke"].clone();
    let scheduled = entries();
    run(&ns, &format!("revoke auth {first} --grace 2h --wait")).success();
    assert_eq!(entries(), scheduled);
    run(&ns, &format!("revoke auth {first} --grace 2s --wait")).success();
    wait_until("the end of the grace", || !accepts(&ns, &token));
}

#[test]
fn a_rotation_with_a_grace_goes_ahead_while_the_policy_is_suspended() {
    let (ns, _operator) = running(json!({"algorithm": "ES256", "propagationDelay": "2s"}));
    run(&ns, "suspend auth --wait").success();
    // This uses up the Next key, so the rotation below has to wait for a new one to propagate.
    run(&ns, "rotate auth --force").success();
    let outgoing = kid(&ns, "currentKid");
    run(&ns, "rotate auth --grace 1h --wait --timeout 60s").success();
    assert_ne!(kid(&ns, "currentKid"), outgoing);
}

#[test]
fn revoking_one_hmac_key_warns_and_all_replaces_every_key() {
    let (ns, _operator) = running(json!({}));
    let (first, next) = (kid(&ns, "currentKid"), kid(&ns, "nextKid"));
    assert_says(&run(&ns, "revoke auth typo").failure(), &["no key \"typo\"", &first, &next]);

    let output = run(&ns, &format!("revoke auth {first}"));
    assert_says(&output.stderr, &["keywheel revoke auth --all"]);
    output.success();
    let before = ns.accepted_kids("auth");
    assert!(!before.contains(&first) && before.contains(&next));

    let output = run(&ns, "revoke auth --all");
    assert!(!output.stderr.contains("--all"), "{}", output.stderr);
    output.success();
    let after = ns.accepted_kids("auth");
    assert!(!after.is_empty() && after.iter().all(|kid| !before.contains(kid)));
    assert!(accepts(&ns, &sign(&ns)));
}

#[test]
fn revocations_at_the_same_time_all_land_and_a_full_list_is_pruned() {
    let spent = (0..999).map(|index| json!({"kid": format!("gone-{index}")}));
    let list: Vec<Value> = [json!({"kid": "imported-0123"})].into_iter().chain(spent).collect();
    let (ns, _operator) = running(json!({"algorithm": "EdDSA", "revoke": list}));
    for _ in 0..2 {
        run(&ns, "rotate auth --force").success();
    }
    let kids = ns.accepted_kids("auth");
    assert_eq!(kids.len(), 4);
    thread::scope(|scope| {
        for kid in &kids {
            scope.spawn(|| run(&ns, &format!("revoke auth {} --wait --timeout 90s", *kid)).success());
        }
    });
    let list = live(&ns)["spec"]["revoke"].clone();
    for kid in kids.iter().map(String::as_str).chain(["imported-0123"]) {
        assert!(items(&list).iter().any(|entry| entry["kid"] == kid), "{kid}");
    }
    assert!(ns.accepted_kids("auth").iter().all(|kid| !kids.contains(kid)));
}

#[test]
fn a_rollback_pins_the_last_key_until_resume_and_what_would_hang_is_refused() {
    let (ns, _operator) = running(json!({"propagationDelay": "1s"}));
    let first = kid(&ns, "currentKid");
    assert_says(&run(&ns, "rollback auth").failure(), &["no Retired key"]);
    assert_says(&run(&ns, "rollback auth typo").failure(), &["unknown, expired or revoked", &first]);
    run(&ns, "rotate auth --wait").success();
    run(&ns, "rollback auth --wait").success();
    assert_eq!(ns.entries("auth")["current.kid"], first);
    assert_says(&run(&ns, "status auth").success(), &["pinned", "keywheel resume auth"]);
    for line in ["rotate auth --wait", "rotate auth --force", "rollback auth"] {
        assert_says(&run(&ns, line).failure(), &["pinned to", &first]);
    }

    run(&ns, "suspend auth --wait").success();
    run(&ns, "resume auth --wait --reason mended").success();
    let spec = live(&ns)["spec"].clone();
    assert_eq!((&spec["pin"], &spec["suspend"]), (&Value::Null, &json!(false)));
    assert_eq!(last(&ns, "Resumed")["reason"], "mended");

    run(&ns, "suspend auth --wait").success();
    for line in ["rotate auth --wait", "rollback auth --wait"] {
        assert_says(&run(&ns, line).failure(), &["is suspended", "keywheel resume auth"]);
    }
    run(&ns, "rotate auth --force").success();
    assert_ne!(kid(&ns, "currentKid"), first);
}

#[test]
fn revoking_the_pinned_key_lifts_the_pin_instead_of_stalling() {
    let (ns, _operator) = running(json!({"algorithm": "ES256"}));
    let first = kid(&ns, "currentKid");
    run(&ns, &format!("rollback auth {first} --wait")).success();
    run(&ns, &format!("revoke auth {first}")).success();
    assert_ne!(ns.ready("auth")["currentKid"], first);
}

#[test]
fn a_dry_run_changes_nothing_and_says_which_tokens_would_stop_verifying() {
    let (ns, _operator) = running(json!({"algorithm": "ES256", "ttl": "1h"}));
    let (first, next) = (kid(&ns, "currentKid"), kid(&ns, "nextKid"));
    let versions = || [live(&ns)["metadata"]["resourceVersion"].take(), ns.version("auth-keyring")];
    let before = versions();
    let dry = |line: &str| run(&ns, &format!("{line} --dry-run")).success();
    let (harmless, lost) = ("No valid token would stop verifying", format!("Tokens that {first} signed"));
    assert_says(&dry("rotate auth"), &["KeyRotated", &next, harmless]);
    assert_says(&dry("rotate auth --grace 2h"), &["KeyRevoked", harmless]);
    assert_says(&dry("rotate auth --grace 10m"), &[&lost]);
    assert_says(&dry(&format!("revoke auth {first}")), &[&lost]);
    assert_says(&dry(&format!("revoke auth {next}")), &[harmless]);
    assert_says(&dry("revoke auth --all"), &[&lost, "could be refused until"]);
    assert_says(&dry("suspend auth"), &["Suspended", harmless]);
    assert_eq!(versions(), before);

    run(&ns, "rotate auth --wait").success();
    assert_says(&dry("rotate auth"), &["It would wait", harmless]);
    assert_says(&dry("rotate auth --force"), &["could be refused until"]);
    assert_says(&dry("rollback auth"), &["RolledBack", harmless]);
    assert_says(&dry(&format!("revoke auth {first}")), &[&lost]);
}

#[test]
fn a_reason_cannot_reach_the_terminal_as_an_escape_or_a_line_of_its_own() {
    let (ns, _operator) = running(json!({}));
    let reason = "\u{1b}[2J\u{9b}0m\u{202e}\nforged line";
    ns.keywheel(&["suspend", "auth", "--wait", "--reason", reason]).success();
    for line in ["history auth", "history auth -o json", "history auth -o yaml", "status auth -o json"] {
        let text = run(&ns, line).success();
        assert!(text.contains("forged line") && text.is_ascii() && !text.contains('\u{1b}'), "{text:?}");
        assert!(!text.contains("\nforged"), "{text:?}");
    }
    assert_eq!(items(&json_of(run(&ns, "history auth -o json"))).last().unwrap()["reason"], reason);
}

#[test]
fn status_lists_the_policies_of_one_namespace_or_of_all() {
    let (ns, _operator) = running(json!({}));
    let (current, elsewhere) = (kid(&ns, "currentKid"), ns.cluster().in_namespace("default"));
    assert_says(&run(&ns, "status").success(), &["auth", "Ready", &current]);
    assert_says(&run(&elsewhere, "status").success(), &["No policies in the namespace default"]);
    assert_says(&run(&elsewhere, "status -A").success(), &[ns.name(), &current]);
    let shown = json_of(run(&elsewhere, &format!("status jsp/auth -n {} -o json", ns.name())));
    assert_eq!(shown["status"], ns.status("auth"));
    let yaml: Value = serde_saphyr::from_str(&run(&ns, "status auth -o yaml").success()).unwrap();
    assert_eq!(yaml, shown);
}
