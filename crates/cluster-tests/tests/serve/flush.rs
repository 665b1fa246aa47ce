//! A key with a second kid, as the commands, the status and the outputs show it. `make interop` has real verifiers.

use serde_json::{Value, json};
use testkit::{Api, Namespace, Operator, assert_says, eventually, items, sharing::*, text, wait_until};

fn run(ns: &Api, line: &str) -> String {
    let output = ns.keywheel(&line.split(' ').collect::<Vec<_>>());
    output.stderr.clone() + &output.success()
}

/// A policy whose first key has been revoked, and the two kids of the key that signs, once it has been renamed.
fn renamed() -> (Namespace, Operator, [String; 2]) {
    let ([ns], operator) = tenants();
    ns.policy("auth", json!({"algorithm": "ES256", "propagationDelay": "2s", "publish": {"issuer": ISSUER}}));
    let first = ns.rotate("auth").0;
    let old = ns.signer("auth");
    wait_until("the status", || ns.status("auth")["currentKid"] == old);
    assert_says(&run(&ns, &format!("revoke auth {first}")), &["verifiers that fetch", "unknown kid"]);
    let new = eventually("the second kid", || Some(text(&ns.status("auth")["currentKid"])).filter(|kid| *kid != old));
    (ns, operator, [old, new])
}

#[test]
fn both_kids_are_published_as_one_key_and_the_schedule_stays() {
    let (ns, operator, [old, new]) = renamed();
    let jwks: Value = serde_json::from_str(&await_copy(&ns, &ns, "ConfigMap", "auth-jwks")["jwks.json"]).unwrap();
    let point = |kid: &str| items(&jwks["keys"]).iter().find(|key| key["kid"] == kid).unwrap()["x"].clone();
    assert_eq!(point(&old), point(&new));

    let status = ns.ready("auth");
    let [rotation] = &ns.history("auth", "KeyRotated")[..] else { panic!("{status}") };
    assert_eq!(
        (&status["acceptedKeys"], items(&status["keys"]).len(), &status["lastRotationAt"]),
        (&json!(2), 2, &rotation["at"])
    );
    let other = &ns.key("auth", &new)["otherKids"][0];
    assert_eq!((&other["kid"], &other["state"]), (&json!(old), &json!("Retired")));
    assert_says(&text(&ns.await_event("auth", "KeyRenamed")["message"]), &[&new]);
    assert_says(&run(&ns, "status auth"), &[&format!("{new} is also published as {old}")]);
    assert_eq!(operator.metrics().get("jwt_secrets_active_count", &[("policy", "auth")]), Some(2.0));

    let live = ns.kubectl(&["get", "jsp", "auth", "-oyaml"]).success();
    let file = ns.cluster().scratch("live.yaml");
    std::fs::write(&file, live).unwrap();
    let plan = run(&ns, &format!("plan -f {}", file.display()));
    assert!(plan.lines().any(|line| line.contains("KidDropped") && line.contains(&old)), "{plan}");
}

#[test]
fn revoking_the_old_kid_revokes_the_tokens_of_both() {
    let (ns, _operator, [old, new]) = renamed();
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
    let ([ns], _operator) = tenants();
    ns.policy("auth", json!({"algorithm": "EdDSA", "kidFormat": "Thumbprint"}));
    ns.ready("auth");
    for kid in &["-y", "--", "-n"].map(|start| format!("{start}d7VvlgVckXpS_PcfCSddW5fPUhq5iiKC9f5okUGfc")) {
        for line in [["revoke", "auth", kid, "--wait"], ["rollback", "auth", kid, "--wait"]] {
            assert_says(&ns.keywheel(&line).failure(), &[&format!("key {kid:?}")]);
        }
    }
    let next = text(&ns.status("auth")["nextKid"]);
    assert_says(&run(&ns, &format!("revoke auth {} {next} -y --wait", ns.signer("auth"))), &["No output holds"]);
}
