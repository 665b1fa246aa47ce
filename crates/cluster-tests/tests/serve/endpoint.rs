//! What `serve` answers, and with which headers.

use serde_json::{Value, json};
use testkit::client::request;
use testkit::{namespace, sharing::*, wait_until};

#[test]
fn the_operators_keys_are_served_byte_for_byte_for_every_kind_of_key() {
    let ns = namespace();
    let (_operator, server) = (ns.operator().start(), ns.serve().start());
    for algorithm in ["RS256", "PS384", "ES256", "ES384", "EdDSA"] {
        let name = algorithm.to_lowercase();
        ns.ready_policy(&name, json!({"algorithm": algorithm, "publish": {"issuer": ISSUER}}));
        wait_until(algorithm, || server.get(&jwks_path(&ns, &name)) == (200, ns.entries(&name)["jwks.json"].clone()));
    }
    assert!(server.requests().iter().all(|made| !made.is_write() && made.resource != "secrets"));
}

#[test]
fn discovery_names_the_issuer_as_written_whatever_host_the_client_claims() {
    let (ns, server, _) = serving();
    let fetch = || {
        let line = format!("GET {}", discovery_path(&ns, "auth"));
        let reply = request(server.address(), &line, &["X-Forwarded-Host: other.example"]);
        assert_eq!(reply.headers["content-type"], "application/json");
        serde_json::from_str::<Value>(&reply.body).unwrap()
    };
    let mut expected = json!({
        "issuer": ISSUER,
        "jwks_uri": "https://keys.example.com/prod/auth/.well-known/jwks.json",
        "response_types_supported": ["id_token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["EdDSA"],
    });
    assert_eq!(fetch(), expected);

    expected["issuer"] = json!(format!("{ISSUER}/"));
    ns.edit("auth", json!({"publish": {"issuer": expected["issuer"]}}));
    wait_until("the issuer with its slash, and the same jwks_uri", || fetch() == expected);
}

#[test]
fn an_etag_gives_304_on_any_replica_until_the_keys_change() {
    let (ns, server, path) = serving();
    let replica = ns.serve().start();
    let line = format!("GET {path}");
    let full = request(server.address(), &line, &[]);
    let etag = &full.headers["etag"];
    let ask = |tags: &str| request(replica.address(), &line, &[&format!("If-None-Match: {tags}")]);

    for tags in [etag.clone(), format!("W/{etag}"), format!("\"other\", {etag}"), "*".into()] {
        let reply = ask(&tags);
        assert_eq!((reply.status, reply.body.as_str()), (304, ""), "{tags}");
        for name in ["etag", "cache-control", "access-control-allow-origin"] {
            assert_eq!(reply.headers[name], full.headers[name]);
        }
        // A cache would take any other length for that of its copy.
        assert!(reply.headers.get("content-length").is_none_or(|length| *length == full.headers["content-length"]));
    }
    assert_eq!(ask("\"other\""), full);

    publish(&ns, "auth", "two");
    await_served(&replica, &path, "two");
    let changed = ask(etag);
    assert_eq!(changed.status, 200);
    assert_ne!(changed.headers["etag"], *etag);
}

#[test]
fn head_gives_the_headers_of_get_and_methods_that_write_are_refused() {
    let (_ns, server, path) = serving();
    let ask = |method: &str| request(server.address(), &format!("{method} {path}"), &[]);
    let (get, head) = (ask("GET"), ask("HEAD"));
    assert_eq!(get.headers["content-length"], get.body.len().to_string());
    assert_eq!(get.headers["content-type"], "application/json");
    assert_eq!((head.status, head.headers, head.body.as_str()), (200, get.headers, ""));
    for method in ["POST", "PUT", "PATCH", "DELETE"] {
        let reply = ask(method);
        assert_eq!((reply.status, reply.headers["allow"].as_str()), (405, "GET, HEAD, OPTIONS"));
    }
}

#[test]
fn a_page_of_any_origin_may_read_the_keys_and_revalidate_them() {
    let (_ns, server, path) = serving();
    let origin = "Origin: https://app.example.com";
    let asks = [origin, "Access-Control-Request-Method: GET", "Access-Control-Request-Headers: if-none-match"];
    let preflight = request(server.address(), &format!("OPTIONS {path}"), &asks);
    assert_eq!(preflight.status, 204);
    assert_eq!(preflight.headers["access-control-allow-origin"], "*");
    assert_eq!(preflight.headers["access-control-allow-headers"], "*");

    let reply = request(server.address(), &format!("GET {path}"), &[origin]);
    assert_eq!(reply.headers["access-control-allow-origin"], "*");
    assert_eq!(reply.headers["access-control-expose-headers"], "ETag");
    assert!(!reply.headers.contains_key("access-control-allow-credentials"));
}

#[test]
fn max_age_is_half_the_propagation_delay_and_at_most_30_seconds_unless_the_policy_chooses_it() {
    let (ns, server, path) = serving();
    let by_delay = [("10m", 30), ("1s", 0), ("3s", 1), ("59s", 29), ("1d", 30)];
    let by_delay = by_delay.map(|(delay, seconds)| (json!({"propagationDelay": delay}), seconds));
    let chosen =
        [("0s", 0), ("10m", 600), ("1m30s", 90)].map(|(age, seconds)| (json!({"publish": {"maxAge": age}}), seconds));
    for (edit, seconds) in by_delay.into_iter().chain(chosen) {
        ns.edit("auth", edit);
        for path in [&path, &discovery_path(&ns, "auth")] {
            let header = || request(server.address(), &format!("GET {path}"), &[]).headers["cache-control"].clone();
            wait_until(&format!("max-age={seconds}"), || header() == format!("public, max-age={seconds}"));
        }
    }
}

#[test]
fn another_spelling_of_a_path_gets_a_404_that_no_cache_keeps_and_never_a_redirect() {
    let (ns, server, path) = serving();
    let name = ns.name();
    for wrong in [
        "/".into(),
        format!("{path}/"),
        format!("/{path}"),
        path.to_uppercase(),
        format!("/{name}/auth"),
        format!("/{name}/auth/.well-known/"),
        format!("/{name}%2Fauth/.well-known/jwks.json"),
        format!("/other/..{path}"),
        format!("/{name}/%ff/.well-known/jwks.json"),
    ] {
        let reply = request(server.address(), &format!("GET {wrong}"), &[]);
        assert_eq!((reply.status, reply.headers["cache-control"].as_str()), (404, "no-store"), "{wrong}");
    }
    assert_eq!(served(&server, &format!("{path}?fresh=1")).unwrap(), ["one"]);
}
