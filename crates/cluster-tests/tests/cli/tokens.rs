//! `sign` and `verify` against a cluster.

use serde_json::json;
use testkit::{binary, cli::*, steps::*};

#[test]
fn a_token_carries_its_claims_and_never_outlives_the_ttl() {
    let (ns, _operator) = running(json!({"algorithm": "ES256", "ttl": "1h"}));
    let life = |ttl: &str| {
        let token = run(&ns, &format!(r#"sign auth --claims {{"sub":"u","iss":"us"}} --ttl {ttl}"#)).success();
        let mut verify = ns.command(binary());
        verify.args(["verify", "auth", "-", "--issuer", "us", "-o", "json"]);
        let shown = json_of(verify.run_with_input(format!("Bearer {token}")));
        assert_eq!((&shown["claims"]["sub"], &shown["kid"]), (&json!("u"), &json!(kid(&ns, "currentKid"))));
        shown["claims"]["exp"].as_u64().unwrap() - shown["claims"]["iat"].as_u64().unwrap()
    };
    assert_eq!((life("5m"), life("2d")), (300, 3600));
    assert_says(&run(&ns, "sign auth --claims [1]").failure(), &["a JSON object"]);
}

#[test]
fn verify_says_why_a_token_fails() {
    let (ns, _operator) = running(json!({}));
    let why = |arguments: &str| {
        let output = run(&ns, &format!("verify auth {arguments}"));
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        output.stdout
    };
    let (token, first) = (sign(&ns), kid(&ns, "currentKid"));
    let brief = run(&ns, "sign auth --ttl 1s").success().trim().to_owned();
    assert_says(&why("nonsense"), &["not a signed JWT"]);
    assert_says(&why(&format!("{}.AAAA", token.rsplit_once('.').unwrap().0)), &["signature"]);
    assert_says(&why(&format!("{token} --audience shop")), &["audience"]);
    wait_until("the token's expiry", || run(&ns, &format!("verify auth {brief}")).stdout.contains("token expired at"));

    run(&ns, &format!("revoke auth {first} --reason leaked")).success();
    let at = text(&last(&ns, "KeyRevoked")["at"]);
    assert_says(&why(&token), &[&format!("{first} was revoked at {at}"), "leaked"]);
}

#[test]
fn verify_shows_the_audience_and_says_whether_it_was_checked() {
    let (ns, _operator) = running(json!({}));
    let token = run(&ns, r#"sign auth --claims {"aud":"password-reset"}"#).success();
    let verify = |flags: &str| run(&ns, &format!("verify auth {}{flags}", token.trim()));
    assert_says(&verify("").success(), &[r#"Audience: "password-reset" (not checked"#]);
    assert!(!verify(" --audience password-reset").success().contains("not checked"));
    let shown = json_of(verify(" -o json"));
    assert_eq!((&shown["audience"], &shown["audienceChecked"]), (&json!("password-reset"), &json!(false)));
}

#[test]
fn verify_says_when_a_key_expired() {
    let (ns, _operator) = running(json!({"ttl": "1s", "propagationDelay": "1s"}));
    let (token, first) = (sign(&ns), kid(&ns, "currentKid"));
    run(&ns, "rotate auth --wait").success();
    let expired = format!("{first} expired at");
    eventually("the key's expiry", || run(&ns, &format!("verify auth {token}")).stdout.find(&expired));
}

#[test]
fn published_keys_are_enough_to_verify() {
    let (ns, _operator) = running(json!({"algorithm": "EdDSA", "publish": {}}));
    let rules = json!([{"apiGroups": ["keywheel.dev", ""], "resources": ["jwtsecretpolicies", "configmaps"], "verbs": ["get"]}]);
    assert_says(&run(&ns.user("gateway", rules), &format!("verify auth {}", sign(&ns))).success(), &["Valid"]);
}
