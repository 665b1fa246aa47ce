//! What an editor of the ConfigMap can and cannot make `serve` do, and deadlines that are kept with no operator.

use serde_json::{Value, json};
use testkit::{
    client::request,
    imports::merged,
    sharing::{data, *},
    steps::*,
};

/// The policy `auth` with a Retired key, and `serve`. No operator runs, so nothing repairs what a test does.
struct Scene {
    serve: Operator,
    ns: Namespace,
    honest: String,
    retired: String,
    /// Tokens of the Retired and of the Current key.
    tokens: [String; 2],
    /// Another policy's key, and its token.
    stranger: (Value, String),
}

impl Scene {
    fn new() -> Self {
        let (ns, _operator) = start();
        let publish = json!({"issuer": ISSUER, "flushCaches": false, "verify": {"audiences": ["api"]}});
        ns.ready_policy("auth", json!({"algorithm": "RS256", "propagationDelay": "2s", "publish": publish}));
        ns.ready_policy("stranger", json!({"algorithm": "RS256"}));
        let stranger = (keys_in(&ns.entries("stranger")["jwks.json"])[0].clone(), sign(&ns, "stranger"));
        let (first, retired) = (sign(&ns, "auth"), ns.rotate("auth").0);
        wait_until("the status", || items(&ns.ready("auth")["keys"]).len() == 3);
        let honest = await_copy(&ns, &ns, "ConfigMap", "auth-jwks")["jwks.json"].clone();
        Self { serve: ns.serve().start(), tokens: [first, sign(&ns, "auth")], honest, retired, stranger, ns }
    }

    fn jwks(&self) -> String {
        self.serve.get(&jwks_path(&self.ns, "auth")).1
    }

    fn verify(&self, token: &str) -> u16 {
        let line = format!("GET /{}/auth/verify", self.ns.name());
        request(self.serve.address(), &line, &[&format!("Authorization: Bearer {token}")]).status
    }

    fn write(&self, jwks: &str) {
        let annotations = json!({"keywheel.dev/revision": "999"});
        let patch = json!({"metadata": {"annotations": annotations}, "data": {"jwks.json": jwks}});
        self.ns.patch("ConfigMap", "auth-jwks", patch);
        self.catch_up();
    }

    /// Waits until `serve` has seen every change so far. Each watch is in order, so a later change shows that.
    fn catch_up(&self) {
        let name = format!("marker-{}", rand::random::<u64>());
        publish(&self.ns, &name, "marker");
        await_served(&self.serve, &jwks_path(&self.ns, &name), "marker");
        self.ns.delete("JwtSecretPolicy", &name);
    }

    fn edit_status(&self, edit: impl FnOnce(&mut Value)) {
        let mut status = self.ns.status("auth");
        edit(&mut status);
        let path = self.ns.path("JwtSecretPolicy", "auth") + "/status";
        self.ns.request("PATCH", &path, &json!({"status": status})).unwrap();
        self.catch_up();
    }

    fn without_retired(&self) -> String {
        let keys = keys_in(&self.honest).into_iter().filter(|key| key["kid"] != self.retired);
        json!({"keys": keys.collect::<Vec<_>>()}).to_string()
    }
}

fn sign(ns: &Namespace, policy: &str) -> String {
    let claims = json!({"iss": ISSUER, "aud": "api"}).to_string();
    ns.keywheel(&["sign", policy, "--claims", &claims]).success().trim().into()
}

fn keys_in(jwks: &str) -> Vec<Value> {
    items(&parse(jwks)["keys"]).to_vec()
}

#[test]
fn nothing_that_an_editor_adds_to_the_config_map_is_served() {
    let scene = Scene::new();
    let (own, (stranger, forged)) = (keys_in(&scene.honest), &scene.stranger);
    let discovery = scene.serve.get(&discovery_path(&scene.ns, "auth"));
    let before_own = |key: Value| json!({"keys": [key, own[0], own[1], own[2]]}).to_string();
    let edited = |key: &Value, members| before_own(merged(key.clone(), members));
    let extras = json!({"x5u": "https://example.com", "x5c": ["AAAA"], "use": "enc", "key_ops": ["encrypt"]});
    let reader = json!([{"apiGroups": ["keywheel.dev", ""], "resources": ["jwtsecretpolicies", "configmaps"], "verbs": ["get"]}]);
    let reader = scene.ns.user("reader", reader);
    for (what, jwks) in [
        ("a key of their own", before_own(stranger.clone())),
        ("a key of another algorithm", before_own(public_jwk("other"))),
        ("their key under an accepted kid", edited(stranger, json!({"kid": own[0]["kid"]}))),
        ("their key for any kid", edited(stranger, json!({"kid": "imported-1"}))),
        ("an accepted key under a new kid", edited(&own[0], json!({"kid": "alias"}))),
        ("an accepted key under another's kid", edited(&own[1], json!({"kid": own[0]["kid"]}))),
        ("another algorithm", edited(&own[0], json!({"alg": "PS256"}))),
        ("another exponent", edited(&own[0], json!({"e": "AQ"}))),
        ("an HMAC key", before_own(json!({"kty": "oct", "kid": own[0]["kid"], "alg": "HS256", "k": own[0]["n"]}))),
        ("more members", edited(&own[0], extras)),
        ("a member twice", scene.honest.replacen("\"n\":", &format!("\"n\":{},\"n\":", stranger["n"]), 1)),
        ("two lists", scene.honest.replacen('{', &format!("{{\"keys\":[{stranger}],"), 1)),
        ("another order", json!({"keys": [own[1], own[0], own[2]], "issuer": "theirs"}).to_string()),
    ] {
        scene.write(&jwks);
        assert_eq!(scene.jwks(), scene.honest, "{what}");
        assert_eq!(scene.serve.get(&discovery_path(&scene.ns, "auth")), discovery, "{what}");
        assert_eq!([scene.verify(&scene.tokens[1]), scene.verify(forged)], [200, 401], "{what}");
        assert!(!reader.keywheel(&["verify", "auth", forged]).status.success(), "{what}");
    }
    reader.keywheel(&["verify", "auth", &scene.tokens[1]]).success();

    config_map(&scene.ns, "auth-jwks2", json!({"keywheel.dev/policy": "auth"}), &before_own(stranger.clone()));
    scene.write(&before_own(stranger.clone()));
    let fresh = scene.ns.serve().start();
    assert_eq!([scene.jwks(), fresh.get(&jwks_path(&scene.ns, "auth")).1], [&*scene.honest; 2]);
}

#[test]
fn an_editor_takes_no_key_away_and_no_revocation_waits_for_the_status() {
    let scene = Scene::new();
    let ns = &scene.ns;
    let patch = |patch: Value| drop(ns.patch("ConfigMap", "auth-jwks", patch));
    let restore = || {
        config_map(ns, "auth-jwks", json!({"keywheel.dev/policy": "auth"}), &scene.honest);
        scene.write(&scene.honest);
    };
    let losses: [&dyn Fn(); 5] = [
        &|| scene.write(&scene.without_retired()),
        &|| scene.write(r#"{"keys": []}"#),
        &|| scene.write("nonsense"),
        &|| patch(json!({"metadata": {"labels": {"keywheel.dev/policy": "stranger"}}})),
        &|| ns.delete("ConfigMap", "auth-jwks"),
    ];
    for (index, lose) in losses.iter().enumerate() {
        lose();
        scene.catch_up();
        assert_eq!(scene.jwks(), scene.honest, "loss {index}");
        assert_eq!(scene.tokens.each_ref().map(|token| scene.verify(token)), [200; 2], "loss {index}");
        restore();
    }

    // Each is what an operator leaves behind if it takes a request, and then cannot write the status.
    let revoke = json!([{"kid": scene.retired}]);
    let annotation = |name: &str, value: Value| json!({"metadata": {"annotations": {name: value}}});
    for request in [
        annotation("keywheel.dev/revocation-1", json!(revoke.to_string())),
        annotation("keywheel.dev/revoke-all", json!("now")),
        json!({"spec": {"revoke": revoke}}),
    ] {
        ns.patch("JwtSecretPolicy", "auth", request.clone());
        scene.write(&scene.without_retired());
        assert_eq!(scene.tokens.each_ref().map(|token| scene.verify(token)), [401, 200], "{request}");
        ns.patch("JwtSecretPolicy", "auth", json!({"metadata": {"annotations": null}}));
        restore();
    }

    // After `revoke --all`, the ConfigMap has a signing key that the status lacks for a moment.
    scene.write(&json!({"keys": [scene.stranger.0]}).to_string());
    let reply = request(scene.serve.address(), &format!("GET {}", jwks_path(ns, "auth")), &[]);
    assert_eq!((&*reply.body, &*reply.headers["cache-control"]), (r#"{"keys":[]}"#, "public, max-age=0"));
}

#[test]
fn an_expired_key_cannot_be_put_back_and_the_config_map_stands_only_while_thumbprints_are_missing() {
    let scene = Scene::new();
    let mut keys = keys_in(&scene.honest);
    keys.push(scene.stranger.0.clone());
    scene.write(&json!({"keys": keys}).to_string());
    let answers = || [&scene.tokens[0], &scene.tokens[1], &scene.stranger.1].map(|token| scene.verify(token));
    scene.edit_status(|status| status["keys"][2]["state"] = json!("Expired"));
    assert_eq!(answers(), [401, 200, 401]);

    let each_key = |members: Value| {
        scene.edit_status(|status| {
            status["keys"] = items(&status["keys"]).iter().map(|key| merged(key.clone(), members.clone())).collect();
        });
    };
    each_key(json!({"thumbprint": null}));
    assert_eq!(answers(), [200; 3], "the status of an earlier release");
    each_key(json!({"algorithm": "HS256"}));
    assert_eq!(answers(), [401; 3], "a status with only HMAC keys");
    scene.edit_status(|status| status.as_object_mut().unwrap().values_mut().for_each(|field| drop(field.take())));
    assert_eq!(answers(), [200; 3], "a policy that was restored without its status");
}

#[test]
fn a_grace_ends_on_time_with_no_operator() {
    let scene = Scene::new();
    let (ns, token) = (&scene.ns, &scene.tokens[0]);
    let operator = ns.operator().start();
    ns.keywheel(&["revoke", "auth", &scene.retired, "--grace", "20s", "--yes"]).success();
    let deadline: jiff::Timestamp =
        eventually("the deadline", || text(&ns.key("auth", &scene.retired)["revokedAt"]).parse().ok());
    drop(operator);

    let is_past = || jiff::Timestamp::now() >= deadline;
    assert!(ns.keywheel(&["verify", "auth", token]).status.success() || is_past());
    wait_until("the deadline", || {
        let (was_past, answer) = (is_past(), scene.verify(token));
        assert!(if was_past { answer == 401 } else { answer == 200 || is_past() });
        was_past
    });
    assert_eq!(data(ns, "ConfigMap", "auth-jwks")["jwks.json"], scene.honest, "an operator has removed the key");
    assert_eq!(keys_in(&scene.jwks()), keys_in(&scene.without_retired()));
    assert_eq!(scene.verify(&scene.tokens[1]), 200);
    let output = ns.keywheel(&["verify", "auth", token]);
    assert!(!output.status.success());
    assert_says(&output.stdout, &["Refused", &format!("was revoked at {deadline}")]);

    // The Secret has the deadline too, and is written first.
    scene.edit_status(|status| status["keys"][2]["revokedAt"] = Value::Null);
    assert_says(&ns.keywheel(&["verify", "auth", token]).stdout, &["Refused", "was revoked"]);
}
