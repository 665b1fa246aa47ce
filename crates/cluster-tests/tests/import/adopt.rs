//! `keywheel adopt` changes nothing, shows no key, and prints a policy and steps that work.

use serde_json::{Value, json};
use testkit::{imports::*, repository, steps::*, tool};

pub fn adopt(api: &Api, secret: &str) -> String {
    api.keywheel(&["adopt", secret]).success()
}

/// The comments, with their lines joined.
pub fn prose(manifest: &str) -> String {
    let comments = manifest.lines().filter_map(|line| line.strip_prefix('#'));
    comments.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ")
}

/// The manifest, with a propagation delay of a second.
pub fn hurried(manifest: &str) -> String {
    manifest.replace("\nspec:\n", "\nspec:\n  propagationDelay: 1s\n")
}

pub fn spec_of(manifest: &str) -> Value {
    serde_saphyr::from_str::<Value>(manifest).unwrap()["spec"].take()
}

/// Runs the `kubectl` commands in the comments, applies the manifest, and returns the policy once it is Ready.
pub fn follow_steps(ns: &Namespace, manifest: &str) -> Value {
    for arguments in manifest.lines().filter_map(|line| line.strip_prefix("#       kubectl ")) {
        ns.command(tool("kubectl")).args(arguments.split(' ')).run().success();
    }
    ns.kubectl_apply(manifest).success();
    let name = text(&serde_saphyr::from_str::<Value>(manifest).unwrap()["metadata"]["name"]);
    ns.ready(&name);
    ns.get(POLICY, &name).unwrap()
}

fn workload(ns: &Namespace, kind: &str, name: &str, container: Value, volumes: Value) {
    let (labels, mut container) = (json!({"app": name}), container);
    (container["name"], container["image"]) = (json!("app"), json!("app"));
    let template = json!({"metadata": {"labels": labels}, "spec": {"containers": [container], "volumes": volumes}});
    let spec = json!({"selector": {"matchLabels": labels}, "template": template});
    ns.create(json!({"kind": kind, "metadata": {"name": name}, "spec": spec}));
}

#[test]
fn the_walk_through_in_the_manual_is_what_it_prints() {
    let ns = testkit::Cluster::shared().namespace_named("shop");
    let _operator = ns.operator().start();
    let (current, previous) = (random_text(), random_text());
    let entries =
        [("JWT_SECRET", &*current), ("JWT_SECRET_PREVIOUS", &previous), ("DATABASE_URL", "postgres://db/shop")];
    let before = ns.app_secret("shop", None, &entries);
    workload(&ns, "Deployment", "shop", json!({"envFrom": [{"secretRef": {"name": "shop"}}]}), json!([]));
    let manifest = adopt(&ns, "shop");
    assert_eq!((ns.get("Secret", "shop").unwrap(), ns.list(POLICY)), (before, vec![]));
    assert!(!manifest.contains(&current[..12]) && !manifest.contains(&previous[..12]));

    let kid = regex_lite::Regex::new("imported-[0-9a-f]{20}").unwrap();
    let manual = std::fs::read_to_string(repository("docs/migrating.md")).unwrap();
    assert!(kid.replace_all(&manual, "KID").contains(&*kid.replace_all(&manifest, "KID")), "{manifest}");

    follow_steps(&ns, &manifest);
    assert!(entries.iter().all(|(name, value)| ns.entries("shop")[*name] == *value));
    assert_eq!(ns.get("Deployment", "shop").unwrap()["metadata"]["labels"]["keywheel.dev/restart"], "true");
    for key in [&current, &previous] {
        let (token, line) = (token(key, "HS256", json!({})), manifest.split("#       keywheel ").nth(1).unwrap());
        let line = line.lines().next().unwrap().replace("\"$TOKEN\"", &token);
        ns.keywheel(&line.split(' ').collect::<Vec<_>>()).success();
    }
    assert_says(&ns.keywheel(&["adopt", "shop"]).failure(), &["already", "keywheel status shop"]);
    ns.keywheel(&["status", "shop"]).success();

    ns.kubectl_apply(manifest.split("  suspend: true").next().unwrap()).success();
    let spec = ns.get(POLICY, "shop").unwrap()["spec"].take();
    assert_eq!((&spec["suspend"], &spec["import"]), (&json!(false), &Value::Null));
    assert!(ns.ready("shop")["nextRotationAt"].is_string());
}

#[test]
fn it_finds_the_algorithm_the_kid_the_entries_that_must_match_and_who_reads_them() {
    let (ns, _operator) = start();
    let key = openssl("genrsa -traditional 3072", "");
    let (half, issued, password) = (public(&key), chain(&key), random_text());
    let entries = [
        ("private.pem", &*key),
        ("public.pem", &half),
        ("tls.crt", &issued),
        ("JWT_ALG", "PS384\n"),
        ("JWT_KID", "no\n# \"1\u{2028}x"),
        ("DB_PASSWORD", &password),
        ("ENCRYPTION_KEY", &password),
    ];
    ns.app_secret("1e3", None, &entries);
    let variable =
        |entry| json!({"env": [{"name": "A", "valueFrom": {"secretKeyRef": {"name": "1e3", "key": entry}}}]});
    let mount = json!({"volumeMounts": [{"name": "keys", "mountPath": "/keys"}]});
    workload(&ns, "StatefulSet", "signer", mount, json!([{"name": "keys", "secret": {"secretName": "1e3"}}]));
    workload(&ns, "DaemonSet", "gateway", variable("public.pem"), json!([]));
    workload(&ns, "Deployment", "database", variable("DB_PASSWORD"), json!([]));
    let pod = json!({"containers": [{"name": "a", "image": "a", "env": variable("private.pem")["env"]}]});
    ns.create(json!({"kind": "Pod", "metadata": {"name": "task"}, "spec": pod}));

    let manifest = adopt(&ns, "secret/1e3");
    assert_says(
        &prose(&manifest),
        &[
            "public.pem has the public half",
            "tls.crt has an authority's certificate",
            "as JWT_ALG says",
            "StatefulSet signer mounts",
            "DaemonSet gateway reads",
            "Pod task reads",
        ],
    );
    assert!(["database", "ENCRYPTION_KEY", &body(&key)[64..80], &password].iter().all(|it| !manifest.contains(it)));
    let spec = follow_steps(&ns, &manifest)["spec"].take();
    assert_eq!((&spec["algorithm"], &spec["keySize"]), (&json!("PS384"), &json!(3072)));
    assert!(ns.verifies("1e3", &token(&key, "PS384", json!({"kid": entries[4].1}))));
    assert_eq!(ns.signer("1e3"), entries[4].1);
}

#[test]
fn it_picks_the_signing_key_among_other_secrets() {
    let (ns, _operator) = start();
    let [a, b, c] = [(); 3].map(|()| random_text());
    let (encoded, list) = (openssl("rand -base64 48", ""), json!([b]).to_string());
    let set = json!({"keys": [oct("new", &a), oct("old", &b)]}).to_string();
    for (name, entries, wanted, says) in [
        (
            "camel",
            vec![("apiKey", &*a), ("jwtSecret", &b), ("jwtIssuer", &c)],
            json!({"current": {"key": "jwtSecret"}}),
            "HS256",
        ),
        (
            "flask",
            vec![("SECRET_KEY", &a), ("SECRET_KEY_FALLBACKS", &list)],
            json!({"current": {"key": "SECRET_KEY"}, "previous": {"key": "SECRET_KEY_FALLBACKS"}}),
            "also accepts",
        ),
        ("spring", vec![("JWT_BASE64_SECRET", &encoded)], json!({"current": {"key": "JWT_BASE64_SECRET"}}), "decodes"),
        (
            "set",
            vec![("jwks.json", &set)],
            json!({"current": {"key": "jwks.json", "kid": "new"}}),
            "new Secret set-keys",
        ),
        ("weak", vec![("JWT_KEY", &a), ("JWT_KEY_OLD", "none")], json!({"current": {"key": "JWT_KEY"}}), "is left out"),
    ] {
        ns.app_secret(name, None, &entries);
        let manifest = adopt(&ns, name);
        assert_says(&prose(&manifest), &[says]);
        let mut import = follow_steps(&ns, &manifest)["spec"]["import"].take();
        import.as_object_mut().unwrap().retain(|field, _| ["current", "previous"].contains(&field.as_str()));
        assert_eq!(import, wanted);
        assert!(entries.iter().all(|(entry, value)| ns.entries(name)[*entry] == *value));
    }
    assert_eq!(ns.get(POLICY, "spring").unwrap()["spec"]["hmacEncoding"], "Base64");
}

#[test]
fn it_replaces_no_other_policy_and_needs_only_the_right_to_read_the_secret() {
    let (ns, _operator) = start();
    ns.policy("auth", json!({"secret": {"name": "other"}}));
    ns.app_secret("auth", None, &[("JWT_SECRET", &random_text())]);
    assert_eq!(follow_steps(&ns, &adopt(&ns, "auth"))["metadata"]["name"], "auth-keys");

    ns.app_secret("plain", None, &[("JWT_SECRET", &random_text())]);
    let reader = ns.user("reader", json!([{"apiGroups": [""], "resources": ["secrets"], "verbs": ["get"]}]));
    assert_says(&prose(&adopt(&reader, "plain")), &["Deployments were not looked at", "Pods were not looked at"]);
}

#[test]
fn it_says_why_there_is_nothing_to_adopt() {
    let (ns, _operator) = start_with(json!({}));
    let locked = openssl("pkey -aes256 -passout pass:example", &p256());
    ns.app_secret("locked", None, &[("signing.pem", &locked), ("SESSION_SECRET", &random_text())]);
    ns.app_secret("database", None, &[("DB_PASSWORD", &random_text()), ("ENCRYPTION_KEY", &random_text())]);
    for (secret, says) in [
        ("absent", "there is no Secret absent"),
        ("auth-keyring", "key ring"),
        ("locked", "signing.pem: it is an encrypted PKCS#8 key"),
        ("database", "--key ENTRY"),
    ] {
        let output = ns.keywheel(&["adopt", secret]);
        assert_eq!(output.stdout, "");
        assert_says(&output.failure(), &[says]);
    }
}

#[test]
fn no_name_from_another_object_becomes_a_command() {
    let ns = namespace();
    let hostile = format!("shop; echo x{}kubectl delete namespace shop\nkind: x", " ".repeat(95));
    let owners =
        |kind: &str| json!([{"apiVersion": "v1", "kind": kind, "name": hostile, "uid": "1", "controller": true}]);
    let set = json!([oct(&hostile[..120], &random_text()), oct("b", &random_text())]).to_string();
    ns.app_secret("shop", None, &[("-keys", &set)]);
    ns.patch("Secret", "shop", json!({"metadata": {"ownerReferences": owners("Vault")}}));
    for (name, kind) in [("a", "StatefulSet"), ("b", "Rollout"), ("c", "x; echo x")] {
        let pod = json!({"containers": [{"name": "a", "image": "a", "envFrom": [{"secretRef": {"name": "shop"}}]}]});
        ns.create(json!({"kind": "Pod", "metadata": {"name": name, "ownerReferences": owners(kind)}, "spec": pod}));
    }
    let manifest = ns.keywheel(&["adopt", "shop", "--key=-keys"]).success();
    assert_eq!(spec_of(&manifest)["import"]["current"], json!({"key": "-keys", "kid": hostile[..120]}));
    let commands: Vec<_> = manifest.lines().filter(|line| line.starts_with("#      ")).collect();
    assert!(commands.iter().all(|line| !line.contains("echo") && !line.contains("delete")), "{manifest}");
    assert_says(&prose(&manifest), &["The Pod c reads", "owner with an invalid name owns", "kid 'shop; echo x"]);
    assert!(!manifest.contains("delete namespace"), "{manifest}");
}

#[test]
fn the_previous_key_is_kept_for_as_long_as_the_printed_policy_stays_suspended() {
    let (ns, _operator) = start();
    let (current, previous) = (random_text(), random_text());
    ns.app_secret("shop", None, &[("JWT_SECRET", &current), ("JWT_SECRET_PREVIOUS", &previous)]);
    // Two days are a retention of the printed ttl, and these are a few seconds.
    let short = "  ttl: 1s\n  maxRetention: 2s\n  propagationDelay: 1s\n  cleanupInterval: 1s";
    let manifest = adopt(&ns, "shop").replace("  ttl: 24h", short);
    follow_steps(&ns, &manifest);
    wait_past(now() + 8);
    ns.seen("shop");
    assert_eq!(ns.entries("shop")["JWT_SECRET_PREVIOUS"], previous);
    assert!(ns.verifies("shop", &token(&previous, "HS256", json!({}))) && ns.condition("shop", "Degraded").is_none());

    let (held, resumed) = (ns.accepted_kids("shop").remove(1), now());
    ns.kubectl_apply(manifest.split("  suspend: true").next().unwrap()).success();
    assert!(ns.happened("shop", "KeyExpired", &held) >= resumed + 3);
}
