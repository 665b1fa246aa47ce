//! The route `/verify`, with tokens from strangers.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use testkit::{
    client::request,
    imports::{merged, token_with},
    sharing::*,
    steps::*,
};

const MARK: &str = "from-the-token";

fn start() -> (Namespace, Operator, Operator) {
    let publish = json!({"issuer": ISSUER, "verify": {"audiences": ["api", "admin"]}});
    let (ns, operator) = start_with(json!({"algorithm": "ES256", "ttl": "1m", "publish": publish}));
    let serve = ns.serve().args(&["--metrics-addr=127.0.0.1:0", "--log-level=debug"]).start();
    (ns, operator, serve)
}

/// Good claims, with `changes` made to them. Null removes one.
fn claims(changes: Value) -> Value {
    let mut claims =
        merged(json!({"iss": ISSUER, "aud": "api", "sub": MARK, "iat": now(), "exp": now() + 60}), changes);
    claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    claims
}

fn sign(entries: &Entries, changes: Value) -> String {
    token_with(&entries["current.key"], "ES256", json!({"kid": entries["current.kid"]}), claims(changes))
}

fn ask(ns: &Api, serve: &Operator, method: &str, headers: &[&str]) -> u16 {
    let reply = request(serve.address(), &format!("{method} /{}/auth/verify", ns.name()), headers);
    assert!(!format!("{reply:?}").contains(MARK));
    reply.status
}

fn count(serve: &Operator, result: &str) -> f64 {
    serve.token_metrics().get("keywheel_tokens_total", &[("policy", "auth"), ("result", result)]).unwrap()
}

#[test]
fn only_a_good_token_of_an_accepted_key_gets_in_and_nothing_of_a_token_gets_out() {
    let (ns, _operator, serve) = start();
    ns.policy("other", json!({"algorithm": "ES256"}));
    let (own, mut other) = (ns.entries("auth"), ns.entries("other"));
    let bearer = |token: &str| format!("Authorization: Bearer {token}");
    let good = sign(&own, json!({"aud": ["web", "admin"]}));
    assert_eq!(["GET", "POST"].map(|method| ask(&ns, &serve, method, &[&bearer(&good)])), [200; 2]);

    let encode = |part: Value| BASE64_URL_SAFE_NO_PAD.encode(part.to_string());
    other.insert("current.kid".into(), own["current.kid"].clone());
    let bad = [
        sign(&own, json!({"iss": MARK})),
        sign(&own, json!({"aud": MARK})),
        sign(&own, json!({"aud": null})),
        sign(&own, json!({"exp": null})),
        sign(&own, json!({"exp": now() - 1})),
        sign(&own, json!({"nbf": now() + 3600})),
        sign(&other, json!({})),
        token_with(&own["current.pub"], "HS256", json!({"kid": own["current.kid"]}), claims(json!({}))),
        format!("{}.{}.", encode(json!({"alg": "none", "kid": MARK})), encode(claims(json!({})))),
        MARK.into(),
    ];
    for (index, token) in bad.iter().enumerate() {
        assert_eq!(ask(&ns, &serve, "GET", &[&bearer(token)]), 401, "token {index}");
    }
    assert_eq!(ask(&ns, &serve, "OPTIONS", &[]), 401);
    assert_eq!(ask(&ns, &serve, "GET", &[&bearer(&good), &bearer(MARK)]), 401);
    assert_eq!([count(&serve, "current"), count(&serve, "refused"), count(&serve, "suspect")], [2.0, 12.0, 0.0]);
    let huge = sign(&own, json!({"padding": "x".repeat(64 * 1024)}));
    assert!([401, 431].contains(&ask(&ns, &serve, "GET", &[&bearer(&huge)])));
    assert!(!(serve.log() + &serve.token_metrics().text).contains(MARK));
    assert_eq!(serve.get("/metrics").0, 404);

    ns.edit("auth", json!({"revoke": [{"kid": own["current.kid"]}]}));
    wait_until("the revocation", || ask(&ns, &serve, "GET", &[&bearer(&good)]) == 401);
    ns.edit("auth", json!({"publish": {"verify": null}}));
    wait_until("the route to go", || ask(&ns, &serve, "GET", &[&bearer(&good)]) == 404);
}

#[test]
fn a_token_that_no_honest_signer_would_issue_is_accepted_counted_and_warned_of() {
    let (ns, _operator, serve) = start();
    let stolen = ns.entries("auth");
    let honest = sign(&stolen, json!({}));
    ns.rotate("auth");
    let rotated_at = now();
    wait_until("the rotation to be served", || served(&serve, &jwks_path(&ns, "auth")).unwrap().len() == 3);
    wait_until("the old key's signers to have stopped", || now() > rotated_at + 4);

    let too_long = sign(&ns.entries("auth"), json!({"exp": now() + 3600}));
    for (token, warning) in [(honest, ""), (sign(&stolen, json!({})), "stopped signing"), (too_long, "longer than")] {
        assert_eq!(ask(&ns, &serve, "GET", &[&format!("Authorization: Bearer {token}")]), 200);
        let output = ns.keywheel(&["verify", "auth", &token]);
        assert!(output.status.success() && output.stderr.contains(warning), "{output:?}");
        assert_eq!(output.stderr.is_empty(), warning.is_empty(), "{output:?}");
    }
    wait_until("both to be counted", || count(&serve, "suspect") == 2.0);
    assert_eq!(count(&serve, "retired"), 1.0);
}
