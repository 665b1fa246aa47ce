//! A key's life in Transit, and who may do what to it.

use testkit::signers::scripts::python;

use super::*;

const PYJWT: &str = "import sys, jwt
token, keys = sys.argv[1], jwt.PyJWKSet.from_json(sys.argv[2])
jwt.decode(token, keys[jwt.get_unverified_header(token)['kid']], algorithms=[sys.argv[3]], leeway=5)";

#[test]
fn a_token_of_each_algorithm_verifies_in_pyjwt_and_no_secret_has_a_private_key() {
    let scene = Scene::start(true);
    let (ns, _operator) = (&scene.ns, scene.operator().start());
    let crd = ns.get("CustomResourceDefinition", "jwtsecretpolicies.keywheel.dev").unwrap();
    let spec = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    let algorithms = items(&spec["properties"]["algorithm"]["enum"]).iter().map(text);
    let algorithms: Vec<String> = algorithms.filter(|name| !name.starts_with("HS")).collect();
    assert!(algorithms.len() >= 9);
    for algorithm in algorithms {
        let name = algorithm.to_lowercase();
        ns.ready_policy(&name, in_transit(json!({"algorithm": algorithm})));
        let jwks = &ns.entries(&name)["jwks.json"];
        python().args(["-c", PYJWT, &scene.sign(&name), jwks, &algorithm]).run().success();
        for entries in [ns.entries(&name), ns.entries(&format!("{name}-keyring"))] {
            assert!(entries.values().all(|entry| !entry.contains("PRIVATE KEY") && !entry.contains("\"d\"")), "{name}");
        }
    }
}

#[test]
fn a_rotation_a_revocation_and_a_move_in_either_direction_keep_the_promises() {
    let scene = Scene::start(true);
    // The chart has the operator log in with a token that is meant for Vault alone.
    let (ns, jwt) = (&scene.ns, scene.vault.dir.path().join("jwt"));
    scene.vault.request("POST auth/kubernetes/role/keywheel", json!({"audience": "vault"}));
    fs::write(&jwt, ns.kubectl(&["-n", SYSTEM_NAMESPACE, "create", "token", "keywheel", "--audience=vault"]).success())
        .unwrap();
    let operator = scene.operator().args(&["--transit-jwt-file", jwt.to_str().unwrap()]).start();
    ns.ready_policy("auth", quick(json!({"algorithm": "ES256"})));
    let (first, mut tokens) = (ns.signer("auth"), vec![sign(ns)]);

    ns.edit("auth", json!({"keyStore": "Transit"}));
    let moved = ns.successor("auth", &first);
    assert!(!ns.entries("auth").contains_key("current.key"));
    let (name, doomed) = (ns.entries("auth")["current.transit"].clone(), scene.sign("auth"));
    ns.rotate("auth");
    tokens.push(scene.sign("auth"));
    assert!(accepts(ns, &doomed));

    run(ns, &format!("revoke auth {moved} --yes --wait")).success();
    assert!(!accepts(ns, &doomed));
    scene.await_same_keys("auth");
    assert!(!scene.keys_in_vault("auth").contains(&name));

    let last = ns.signer("auth");
    ns.edit("auth", json!({"keyStore": "Secret"}));
    ns.successor("auth", &last);
    tokens.push(sign(ns));
    assert!(tokens.iter().all(|token| accepts(ns, token)));
    scene.await_same_keys("auth");
    assert_eq!((scene.keys_in_vault("auth").len(), ns.condition("auth", "Degraded")), (1, None));
    assert!(!public_record(ns, &operator).contains("hvs."), "a Vault token has leaked");
}

#[test]
fn nobody_can_do_more_with_a_key_than_their_part() {
    let scene = Scene::start(false);
    let (ns, vault, file) = (&scene.ns, &scene.vault, scene.vault.dir.path().join("token"));
    let token = scene.token_with("keywheel");
    fs::write(&file, format!("\u{feff}{token}\r\n")).unwrap();
    let flags = ["--transit-addr", &vault.url, "--transit-token-file", file.to_str().unwrap()];
    let mut operator = ns.operator().args(&flags).start();
    for policy in ["auth", "other"] {
        ns.ready_policy(policy, in_transit(json!({})));
    }
    let (name, keys) = (ns.entries("other")["current.transit"].clone(), scene.keys_in_vault("other"));
    for (line, body) in [
        (format!("POST transit/keys/{name}/config"), json!({"exportable": true})),
        (format!("POST transit/sign/{name}"), json!({"input": "YQ=="})),
        (format!("GET transit/backup/{name}"), json!({})),
    ] {
        assert_eq!(vault.request_as(&token, &line, &body).0, 403, "{line}");
    }
    assert_says(&scene.sign_as(&scene.app_token("auth"), "other").failure(), &["refuses the token", "transit/sign/"]);

    // Whoever may edit one key ring puts the other policy's names in it, as a signer and as keys to delete.
    operator.kill();
    let (mut ring, signer) = (scene.ring("auth"), ns.signer("auth"));
    ring["current"]["transit"] = json!(name);
    let names = json!({"used": keys, "reserved": keys}).to_string();
    ns.patch("Secret", "auth-keyring", data(&[("keyring.json", &ring.to_string()), ("transit.json", &names)]));
    operator.restart();
    ns.successor("auth", &signer);
    run(ns, "revoke auth --all --yes --wait").success();
    wait_until("a signer of its own", || scene.keys_in_vault("auth").contains(&ns.entries("auth")["current.transit"]));
    assert!(accepts(ns, &scene.sign("auth")));
    assert_eq!(scene.keys_in_vault("other"), keys);
}
