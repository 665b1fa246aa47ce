//! A key from Next to destroyed, and what users see of that.

use serde_json::{Value, json};
use testkit::{faults::witness::Witness, steps::*};

#[test]
fn a_policy_with_no_spec_gets_the_defaults_and_two_keys() {
    let (ns, _operator) = start();
    ns.kubectl_apply("apiVersion: keywheel.dev/v1\nkind: JwtSecretPolicy\nmetadata: {name: auth}\n").success();
    ns.kubectl(&["wait", "jsp/auth", "--for=condition=Ready", "--timeout=90s"]).success();

    let policy = ns.get(POLICY, "auth").unwrap();
    let defaults = json!({
        "algorithm": "HS256", "ttl": "24h", "retentionFactor": 2, "maxRetention": "72h", "cleanupInterval": "1h",
        "propagationDelay": "10m", "maxKeys": 32, "deletionPolicy": "Retain", "suspend": false,
    });
    assert_eq!(policy["spec"], defaults);
    let status = &policy["status"];
    assert_eq!((&status["secretName"], &status["retention"]), (&json!("auth"), &json!("48h")));
    assert_eq!(seconds(&status["nextRotationAt"]) - seconds(&status["lastRotationAt"]), 30 * 86_400);
    assert_eq!(items(&status["conditions"]).len(), 1, "{status}");
    let (current, next) = (text(&status["currentKid"]), text(&status["nextKid"]));
    assert_eq!(ns.accepted_kids("auth"), [current.clone(), next]);
    assert!(regex_lite::Regex::new(r"^\d{8}-\d{6}-[a-z0-9]{10,}$").unwrap().is_match(&current), "{current}");
    ns.announced("auth", "Normal", "KeysCreated", &current);

    let table = ns.kubectl(&["get", "jsp"]).success();
    let rows: Vec<Vec<_>> = table.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(rows[0].join(" "), "NAME READY ALGORITHM CURRENT KEYS NEXT ROTATION AGE");
    assert_eq!(rows[1][..6], ["auth", "True", "HS256", &current, "2", &text(&status["nextRotationAt"])]);
}

#[test]
fn a_policy_that_no_operator_has_seen_says_so() {
    assert_eq!(namespace().policy("auth", json!({}))["status"], json!({"observedGeneration": -1}));
}

#[test]
fn a_key_is_staged_signs_retires_expires_and_is_destroyed() {
    let (ns, operator) = start_with(json!({"ttl": "2s", "retentionFactor": 2.5, "cleanupInterval": "4s"}));
    let witness = Witness::start(&ns);
    let (created, material) = (ns.status("auth"), ns.entries("auth")["current.jwk"].clone());
    let material = text(&parse(&material)["k"]);
    assert!(ns.entries("auth-keyring")["keyring.json"].contains(&material));

    let (old, new) = ns.rotate("auth");
    let retired = ns.key("auth", &old);
    assert_eq!(created["nextKid"], new);
    let deadline = seconds(&retired["expiresAt"]);
    assert_eq!(deadline - seconds(&retired["retiredAt"]), 1 + 5);

    let (expired, pruned) = (ns.happened("auth", "KeyExpired", &old), ns.happened("auth", "KeyPruned", &old));
    assert!(deadline <= expired && expired <= pruned);
    witness.catch_up();
    let removed = witness.versions("auth").into_iter().find(|version| !version.kids.contains(&old)).unwrap().at;
    assert!((deadline..deadline + 10).contains(&removed), "removed at {removed}, for a deadline of {deadline}");
    assert!(!ns.entries("auth-keyring")["keyring.json"].contains(&material));
    assert_eq!(ns.key("auth", &old), Value::Null);

    ns.announced("auth", "Normal", "KeyRotated", &new);
    ns.announced("auth", "Normal", "KeyStaged", &text(&ns.status("auth")["nextKid"]));
    ns.announced("auth", "Normal", "KeyExpired", &old);
    ns.announced("auth", "Normal", "KeyPruned", &old);
    assert!(!public_record(&ns, &operator).contains(&material));
}

#[test]
fn metrics_follow_the_keys_and_go_away_with_the_policy() {
    let (ns, operator) = start_with(json!({"ttl": "1s"}));
    let labels = [("namespace", ns.name()), ("policy", "auth")];
    let gauge = |name| operator.metrics().get(name, &labels);
    assert_eq!(gauge("jwt_secrets_active_count"), Some(2.0));
    assert_eq!(gauge("keywheel_next_expiry_timestamp_seconds"), None);

    let (old, _) = ns.rotate("auth");
    ns.happened("auth", "KeyExpired", &old);
    let (status, metrics) = (ns.status("auth"), operator.metrics());
    for (name, value) in [
        ("jwt_secrets_active_count", Some(2)),
        ("jwt_secrets_expired_total", Some(1)),
        ("keywheel_last_rotation_timestamp_seconds", Some(seconds(&status["lastRotationAt"]))),
        ("keywheel_rotation_due_timestamp_seconds", Some(seconds(&status["nextRotationAt"]))),
        ("keywheel_overdue_keys", None),
        ("keywheel_keys_lost_timestamp_seconds", None),
    ] {
        assert_eq!(metrics.get(name, &labels), value.map(|value| value as f64), "{name}");
    }
    assert_eq!(metrics.get("keywheel_policy_condition", &[("type", "Ready")]), Some(1.0));
    assert_eq!(metrics.get("keywheel_events_total", &[("reason", "KeyRotated")]), Some(1.0));
    assert_eq!(metrics.get("jwt_secret_retention_duration_seconds_bucket", &[("le", "2592000.0")]), Some(1.0));
    assert!(metrics.get("jwt_secret_retention_duration_seconds_sum", &[]) >= Some(2.0));
    assert!(metrics.get("keywheel_reconciles_total", &[("result", "ok")]) >= Some(3.0));
    assert_eq!(metrics.get("keywheel_reconciles_total", &[("result", "error")]).unwrap_or(0.0), 0.0);

    ns.delete(POLICY, "auth");
    wait_until("its series to go", || !operator.metrics().text.contains("policy=\"auth\""));
}

#[test]
fn a_change_from_hs256_to_rs256_loses_no_token() {
    let (ns, _operator) = start_with(json!({"ttl": "1h", "propagationDelay": "3s"}));
    let (witness, before) = (Witness::start(&ns), ns.status("auth"));
    ns.edit("auth", json!({"algorithm": "RS256"}));
    let new = ns.successor("auth", &text(&before["currentKid"]));

    witness.assert_no_token_lost("auth", 3, 3600);
    assert!(!ns.accepts("auth", &text(&before["nextKid"])), "the HS256 Next key is replaced");
    let entries = ns.entries("auth");
    assert_eq!(entries["algorithm"], "RS256");
    let jwks = parse(&entries["jwks.json"]);
    let algorithm = |kid: &str| items(&jwks["keys"]).iter().find(|key| key["kid"] == kid).unwrap()["alg"].clone();
    assert_eq!([algorithm(&new), algorithm(&text(&before["currentKid"]))], ["RS256", "HS256"]);
}
