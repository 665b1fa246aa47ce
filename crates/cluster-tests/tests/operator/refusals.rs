//! What `kubectl apply` refuses, with no operator running.

use serde_json::{Value, json};
use testkit::steps::*;

/// Applies a policy for each case in one run of kubectl, and checks what it says of each.
fn assert_refused(ns: &Namespace, cases: &[(Value, &str, &str)]) {
    let name = |index: usize| format!("case-{index:02}");
    let documents =
        cases.iter().enumerate().map(|(i, case)| format!("---\n{}\n", policy_object(&name(i), case.0.clone())));
    let errors = ns.kubectl_apply(documents.collect::<String>()).failure();
    for (index, (spec, field, advice)) in cases.iter().enumerate() {
        let start = format!("\"{}\" is invalid", name(index));
        let (_, rest) = errors.split_once(&start).unwrap_or_else(|| panic!("{spec} was taken: {errors}"));
        let error = rest.split("Error from server").next().unwrap();
        assert_says(error, &[&format!("spec.{field}"), advice]);
    }
}

#[test]
fn each_bad_spec_is_refused_with_its_field_and_the_fix() {
    let ns = namespace();
    let window = |schedule: &str, duration: &str, jitter: &str| json!({"rotation": {"windows": [{"schedule": schedule, "duration": duration}], "jitter": jitter}});
    let mut cases = vec![
        (json!({"algorithm": "none"}), "algorithm", "\"EdDSA\""),
        (json!({"algorithm": "ES512"}), "algorithm", "\"ES384\""),
        (json!({"algorithm": "RS256", "keySize": 1024}), "keySize", "2048"),
        (json!({"keySize": 2048}), "keySize", "only for RS and PS"),
        (json!({"retentionFactor": 0.5}), "retentionFactor", "greater than or equal to 1"),
        (json!({"retentionFactor": 1001}), "retentionFactor", "less than or equal to 1000"),
        (json!({"maxRetention": "721h"}), "maxRetention", "at most 720h"),
        (json!({"maxRetention": "721h", "allowLongRetention": false}), "maxRetention", "allowLongRetention"),
        (json!({"maxRetention": "3651d", "allowLongRetention": true}), "maxRetention", "at most 3650d"),
        (json!({"kidFormat": "Thumbprint"}), "kidFormat", "must be Dated for HMAC"),
        (json!({"algorithm": "ES256", "hmacEncoding": "Hex"}), "hmacEncoding", "only for HS algorithms"),
        (json!({"algorithm": "ES256", "publish": {"maxAge": "601s"}}), "publish.maxAge", "at most propagationDelay"),
        (json!({"ttl": "73h"}), "maxRetention", "at least ttl"),
        (json!({"ttl": "1w", "maxRetention": "6d23h"}), "maxRetention", "at least ttl"),
        (json!({"maxKeys": 1}), "maxKeys", "greater than or equal to 2"),
        (json!({"maxKeys": 1001}), "maxKeys", "less than or equal to 1000"),
        (json!({"algorithm": "PS256", "maxKeys": 101}), "maxKeys", "at most 100"),
        (json!({"deletionPolicy": "Orphan"}), "deletionPolicy", "\"Retain\""),
        (json!({"ttl": "0s"}), "ttl", "at least 1s"),
        (json!({"cleanupInterval": "0s"}), "cleanupInterval", "at least 1s"),
        (json!({"propagationDelay": "0s"}), "propagationDelay", "at least 1s"),
        (json!({"rotation": {"interval": "1d", "schedule": "@daily"}}), "rotation", "not both"),
        (json!({"rotation": {"interval": "9m"}}), "rotation.interval", "at least propagationDelay"),
        (json!({"rotation": {"interval": "3651d"}}), "rotation.interval", "at most 3650d"),
        (json!({"rotation": {"minInterval": "soon"}}), "rotation.minInterval", "such as 90s"),
        (window("0 2 30 2 *", "4h", "0s"), "rotation.windows[0].schedule", "can never open"),
        (window("TZ=UTC 0 2 * * 6", "4h", "0s"), "rotation.windows[0].schedule", "rotation.timeZone"),
        (window("0 2 * * 6", "0.5s", "0s"), "rotation.windows[0].duration", "can never open"),
        (window("0 2 * * 6", "4", "1h"), "rotation.windows[0].duration", "such as 90s"),
        (window("0 2 * * 6", "1h", "2h"), "rotation.jitter", "shorter than every window"),
        (json!({"publish": {}}), "publish", "HMAC keys are secret"),
        (json!({"secret": {"name": "Not_A_Name"}}), "secret.name", "should match"),
        (json!({"revoke": [{}]}), "revoke[0].kid", "Required"),
        (json!({"revoke": [{"kid": "a", "at": "tomorrow"}]}), "revoke[0].at", "date-time"),
        (json!({"import": {"secretName": "legacy"}}), "import.current", "Required"),
    ];
    let misspelt = [json!("3600"), json!("1M"), json!("-1h"), json!("7 days"), json!("")];
    cases.extend(misspelt.map(|ttl| (json!({"ttl": ttl}), "ttl", "such as 90s")));
    cases.push((json!({"ttl": 3600}), "ttl", r#""90s", "1h30m", "7d""#));
    assert_refused(&ns, &cases);
    assert!(ns.list(POLICY).is_empty());
}

#[test]
fn a_long_name_or_a_misspelt_field_is_refused() {
    let ns = namespace();
    let refusal = |name: &str, spec| ns.kubectl_apply(policy_object(name, spec).to_string()).failure();
    assert_says(&refusal(&"a".repeat(64), json!({})), &["at most 63 characters"]);
    assert_says(&refusal("auth", json!({"rotation": {"intervall": "1d"}})), &["unknown field", "intervall"]);
}

#[test]
fn every_documented_spelling_and_limit_is_taken() {
    let (ns, _operator) = start();
    let name = "a".repeat(63);
    let spellings = [
        ("90s", 90),
        ("90m", 5400),
        ("1h30m", 5400),
        ("1.5h", 5400),
        ("1w", 604_800),
        ("1d12h", 129_600),
        ("24h0m0s", 86_400),
    ];
    for (ttl, seconds) in spellings {
        let mut spec = json!({"ttl": ttl, "maxRetention": "720h", "retentionFactor": 1000, "maxKeys": 1000});
        spec["rotation"] = json!({"interval": "3650d", "minInterval": "0s"});
        ns.ready_policy(&name, spec);
        assert_eq!(ns.entries(&name)["ttl"], seconds.to_string());
    }
    ns.await_event(&name, "KeysCreated");
}

#[test]
fn edits_that_would_break_running_apps_are_refused() {
    let ns = namespace();
    let named = |name: &str| json!({"secret": {"name": name}});
    let two_keys = |algorithm: &str| json!({"algorithm": algorithm, "maxKeys": 2});
    let edits = [
        (named("one"), (named("two"), "secret.name", "cannot be changed")),
        (json!({}), (named("two"), "secret.name", "cannot be changed")),
        (named("one"), (json!({"secret": {"name": null}}), "secret.name", "cannot be changed")),
        (two_keys("HS256"), (two_keys("RS256"), "algorithm", "between HMAC and asymmetric")),
        (two_keys("EdDSA"), (two_keys("HS256"), "algorithm", "between HMAC and asymmetric")),
    ];
    for (index, (before, _)) in edits.iter().enumerate() {
        ns.policy(&format!("case-{index:02}"), before.clone());
    }
    assert_refused(&ns, &edits.map(|(_, case)| case));

    ns.edit("case-01", named("case-01"));
    ns.edit("case-03", two_keys("HS512"));
}
