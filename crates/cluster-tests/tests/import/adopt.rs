//! `keywheel adopt` changes nothing, shows no key, and prints a policy and steps that work.

use serde_json::{Value, json};
use testkit::{fixture::read, imports::*, pods::specs::*, steps::*, workload::workload_object};

pub fn adopt(api: &Api, secret: &str) -> String {
    api.keywheel(&["adopt", secret]).success()
}

/// The comments, with their lines joined.
pub fn prose(manifest: &str) -> String {
    let comments = manifest.lines().filter_map(|line| line.strip_prefix('#'));
    comments.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ")
}

pub fn spec_of(manifest: &str) -> Value {
    serde_saphyr::from_str::<Value>(manifest).unwrap()["spec"].take()
}

/// Adopts as the manifest says, and returns the policy once it is Ready.
pub fn follow_steps(ns: &Namespace, manifest: &str) -> Value {
    apply_adoption(ns, manifest);
    let name = text(&serde_saphyr::from_str::<Value>(manifest).unwrap()["metadata"]["name"]);
    ns.ready(&name);
    ns.get(POLICY, &name).unwrap()
}

#[test]
fn the_walk_through_in_the_manual_is_what_it_prints() {
    let ns = testkit::Cluster::shared().namespace_named("shop");
    let _operator = ns.operator().start();
    let (current, previous) = (random_text(), random_text());
    let entries =
        [("JWT_SECRET", &*current), ("JWT_SECRET_PREVIOUS", &previous), ("DATABASE_URL", "postgres://db/shop")];
    let before = ns.app_secret("shop", None, &entries);
    let container = json!({"name": "app", "image": "app", "envFrom": [{"secretRef": {"name": "shop"}}]});
    ns.create(workload_object("Deployment", json!({"name": "shop"}), json!({"containers": [container]})));
    let manifest = adopt(&ns, "shop");
    assert_eq!((ns.get("Secret", "shop").unwrap(), ns.list(POLICY)), (before, vec![]));
    assert!(!manifest.contains(&current[..12]) && !manifest.contains(&previous[..12]));

    let kid = regex_lite::Regex::new("imported-[0-9a-f]{20}").unwrap();
    let manual = read("docs/migrating.md");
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

    ns.kubectl_apply(resumed(&manifest)).success();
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
    let workload = |kind, name: &str, pod| ns.create(workload_object(kind, json!({"name": name}), pod));
    workload("StatefulSet", "signer", mounting(json!({"secret": {"secretName": "1e3"}})));
    workload("DaemonSet", "gateway", reading("1e3", "public.pem"));
    workload("Deployment", "database", reading("1e3", "DB_PASSWORD"));
    ns.create(json!({"kind": "Pod", "metadata": {"name": "task"}, "spec": reading("1e3", "private.pem")}));

    let manifest = adopt(&ns, "secret/1e3");
    let prose = prose(&manifest);
    assert_says(
        &prose,
        &["public.pem has the public half", "tls.crt has an authority's certificate", "as JWT_ALG says"],
    );
    assert_says(&prose, &["StatefulSet signer mounts", "DaemonSet gateway reads", "Pod task reads"]);
    assert!(["database", "ENCRYPTION_KEY", &body(&key)[64..80], &password].iter().all(|part| !manifest.contains(part)));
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
    let current = |entry: &str| json!({"current": {"key": entry}});
    let with_fallbacks = merged(current("SECRET_KEY"), json!({"previous": {"key": "SECRET_KEY_FALLBACKS"}}));
    let first_of_set = json!({"current": {"key": "jwks.json", "kid": "new"}});
    for (name, entries, wanted, says) in [
        ("camel", vec![("apiKey", &*a), ("jwtSecret", &b), ("jwtIssuer", &c)], current("jwtSecret"), "HS256"),
        ("flask", vec![("SECRET_KEY", &a), ("SECRET_KEY_FALLBACKS", &list)], with_fallbacks, "also accepts"),
        ("spring", vec![("JWT_BASE64_SECRET", &encoded)], current("JWT_BASE64_SECRET"), "decodes"),
        ("set", vec![("jwks.json", &set)], first_of_set, "new Secret set-keys"),
        ("weak", vec![("JWT_KEY", &a), ("JWT_KEY_OLD", "none")], current("JWT_KEY"), "is left out"),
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
