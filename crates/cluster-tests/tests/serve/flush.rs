//! A key with a second kid, as the commands, the status and the outputs show it. `make interop` has real verifiers.

use serde_json::json;
use testkit::{keywheel, sharing::*, steps::*};

fn run(ns: &Api, line: &str) -> String {
    let output = ns.keywheel(&line.split(' ').collect::<Vec<_>>());
    output.stderr.clone() + &output.success()
}

/// A policy whose first key has been revoked, and the two kids of the key that signs, once it has been renamed.
fn renamed() -> (Namespace, Operator, [String; 2]) {
    let spec = json!({"algorithm": "ES256", "propagationDelay": "2s", "publish": {"issuer": ISSUER}});
    let (ns, operator) = running(spec);
    let (first, old) = ns.rotate("auth");
    assert_says(&run(&ns, &format!("revoke auth {first}")), &["verifiers that fetch", "unknown kid"]);
    let new = ns.successor("auth", &old);
    (ns, operator, [old, new])
}

#[test]
fn both_kids_are_one_key_with_one_schedule_and_revoking_the_old_kid_revokes_the_tokens_of_both() {
    let (ns, operator, [old, new]) = renamed();
    let jwks = parse(&await_copy(&ns, &ns, "ConfigMap", "auth-jwks")["jwks.json"]);
    let point = |kid: &str| items(&jwks["keys"]).iter().find(|key| key["kid"] == kid).unwrap()["x"].clone();
    assert_eq!(point(&old), point(&new));

    let status = ns.ready("auth");
    let [rotation] = &ns.history("auth", "KeyRotated")[..] else { panic!("{status}") };
    assert_eq!((&status["acceptedKeys"], items(&status["keys"]).len()), (&json!(2), 2));
    assert_eq!(status["lastRotationAt"], rotation["at"]);
    let other = &ns.key("auth", &new)["otherKids"][0];
    assert_eq!((&other["kid"], &other["state"]), (&json!(old), &json!("Retired")));
    assert_says(&text(&ns.await_event("auth", "KeyRenamed")["message"]), &[&new]);
    assert_says(&run(&ns, "status auth"), &[&format!("{new} is also published as {old}")]);
    assert_eq!(operator.metrics().get("jwt_secrets_active_count", &[("policy", "auth")]), Some(2.0));

    let live = ns.kubectl(&["get", "jsp", "auth", "-oyaml"]).success();
    let plan = keywheel().args(["plan", "-f", "-"]).run_with_input(live).success();
    assert!(plan.lines().any(|line| line.contains("KidDropped") && line.contains(&old)), "{plan}");

    let token = ns.keywheel(&["sign", "auth"]).success();
    assert_says(&run(&ns, &format!("revoke auth {old} --dry-run")), &[&format!("Tokens that {new} signed")]);
    assert_says(&run(&ns, &format!("revoke auth {old} --wait")), &["No output holds", &old, &new]);
    assert!(!ns.accepted_kids("auth").iter().any(|kid| [&old, &new].contains(&kid)));
    assert_says(&ns.keywheel(&["verify", "auth", token.trim()]).stdout, &["Refused", "was revoked"]);
}

#[test]
fn a_rollback_skips_the_signing_keys_own_old_kid_and_takes_either_kid_of_another_key() {
    let (ns, _operator, [old, new]) = renamed();
    assert_says(&ns.keywheel(&["rollback", "auth"]).failure(), &["no Retired key"]);
    run(&ns, "rotate auth --wait");
    run(&ns, &format!("rollback auth {old} --wait"));
    let signer = ns.key("auth", &text(&ns.status("auth")["currentKid"]));
    assert!(signer.to_string().contains(&old) && signer.to_string().contains(&new), "{signer}");
}

#[test]
fn a_derived_kid_may_begin_with_a_hyphen() {
    let (ns, _operator) = running(json!({"algorithm": "EdDSA", "kidFormat": "Thumbprint"}));
    for kid in &["-y", "--", "-n"].map(|start| format!("{start}d7VvlgVckXpS_PcfCSddW5fPUhq5iiKC9f5okUGfc")) {
        for line in [["revoke", "auth", kid, "--wait"], ["rollback", "auth", kid, "--wait"]] {
            assert_says(&ns.keywheel(&line).failure(), &[&format!("key {kid:?}")]);
        }
    }
    let next = text(&ns.status("auth")["nextKid"]);
    assert_says(&run(&ns, &format!("revoke auth {} {next} -y --wait", ns.signer("auth"))), &["No output holds"]);
}
