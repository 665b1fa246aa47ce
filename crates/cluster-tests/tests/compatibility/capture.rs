//! Makes a set of fixtures from a release's binary. `tests/fixtures/README.md` says when and how to run it.

use std::path::{Path, PathBuf};

use age::secrecy::ExposeSecret;
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use serde_json::{Value, json};
use testkit::{Cluster, Namespace, Run, command, items, policy_object, wait_until};

use crate::folder::{self, Folder};
use crate::key_store::{Backups, KeyStore};
use crate::scene::{CREDENTIALS, POLICY, Scene, Stage, kind};
use crate::{names, offline, upgrade};

const FAMILIES: [(&str, &str); 5] =
    [("hmac", "HS256"), ("rsa", "RS256"), ("p256", "ES256"), ("p384", "ES384"), ("ed25519", "EdDSA")];
/// In hours, a little over the rotation interval.
const WEEK: i64 = 7 * 24 + 1;

#[test]
#[ignore = "it writes new fixtures"]
fn capture() {
    let target = PathBuf::from(std::env::var_os("CAPTURE_TO").expect("set CAPTURE_TO to the folder to make"));
    std::fs::create_dir(&target).expect("the folder must be new, since fixtures are never made again");
    let set = target.file_name().unwrap().to_str().unwrap();

    for (family, algorithm, more) in
        [("hmac", "HS256", json!({"hmacEncoding": "Hex"})), ("p256", "ES256", json!({"kidFormat": "Thumbprint"}))]
    {
        save(&target.join("local"), family, &local(family, algorithm, more));
    }
    for scene in upgrade::v2::SCENES {
        save(&target.join("cluster"), scene, &play(Stage::new(&Cluster::shared(), set, scene), scene));
    }
    let names = [offline::names::crd(), offline::names::chart(), offline::names::commands(), names::in_use()];
    std::fs::write(target.join("names.txt"), names.into_iter().flatten().map(|it| it + "\n").collect::<String>())
        .unwrap();
}

fn save(folder: &Path, name: &str, fixture: &impl Serialize) {
    std::fs::create_dir_all(folder).unwrap();
    std::fs::write(folder.join(format!("{name}.json")), serde_json::to_string_pretty(fixture).unwrap() + "\n").unwrap();
}

/// The captures start in the past, so a test that depends on the true date fails now, and not in a year.
fn hour(count: i64) -> Timestamp {
    "2025-01-06T09:00:00Z".parse::<Timestamp>().unwrap() + SignedDuration::from_hours(count)
}

/// Weekly rotation, and sweeps that are rare enough for an Expired key to be seen. `more` is laid over that.
fn weekly(algorithm: &str, more: Value) -> Value {
    let mut spec = json!({"algorithm": algorithm, "rotation": {"interval": "7d"}, "cleanupInterval": "365d"});
    spec.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    spec
}

fn local(family: &str, algorithm: &str, mut more: Value) -> Folder {
    let root = tempfile::tempdir().unwrap();
    let root = root.path();
    more["secret"] = json!({"templates": {"current.json": "{{ current | tojson }}"}});
    let spec = weekly(algorithm, more);
    std::fs::write(root.join("policy.json"), policy_object(POLICY, spec).to_string()).unwrap();
    folder::run_once(root, hour(0));
    folder::run_once(root, hour(WEEK));
    let claims = json!({"sub": family}).to_string();
    let token = folder::run(root, hour(2 * WEEK - 1), &["sign", "--dir", "keys", "--claims", &claims]);
    folder::run_once(root, hour(2 * WEEK));
    Folder { time: hour(2 * WEEK + 1), token: token.trim().into(), files: folder::read(root) }
}

/// Templates that use every name, every field of a key and every filter that keywheel adds.
fn templates() -> Value {
    json!({
        "JWT_SECRET": "{{ current.key }}",
        "current.json": "{{ current | tojson }}",
        "next.json": "{{ next | tojson }}",
        "previous.json": "{{ previous | tojson }}",
        "keys.json": "{{ keys | tojson }}",
        "key-set.json": "{{ jwks | tojson }}",
        "keys.txt": "{% for key in keys %}{{ key.serial }} {{ key.state }} \
            {{ key.kid }}={{ key.key | b64encode }}\n{% endfor %}",
        "settings.env": "ALG={{ algorithm }}\nTTL_MS={{ ttl * 1000 }}\nKEEP={{ retention }}\nLAG={{ propagationDelay }}\n\
            SINCE={{ current.activatedAt | unix }}\nKEY={{ current.key | b64urlencode }}\n",
    })
}

fn play(mut stage: Stage, scene: &str) -> Scene {
    if scene.ends_with("_transit") {
        stage.key_store = Some(KeyStore::with(&Backups::new()));
    }
    let stage = &stage;
    let ns = &stage.home;
    let (family, story) = scene.split_once('_').unwrap();
    let algorithm = FAMILIES.into_iter().find(|(name, _)| *name == family).unwrap().1;
    // Runs an operator at that hour, until it has seen the spec and the keys are in these states.
    let last = std::cell::Cell::new(0);
    let at = |time: i64, states: &str| {
        last.set(time);
        let _operator = stage.operator(hour(time));
        wait_until(&format!("{scene} to have {states} at hour {time}"), || {
            let policy = ns.get("JwtSecretPolicy", POLICY).unwrap();
            policy["status"]["observedGeneration"] == policy["metadata"]["generation"] && stage.states() == states
        });
    };
    // Runs operators from that hour on, until one finds nothing to write, and returns that one's time.
    let settle = |count: i64| {
        last.set(count);
        let mut time = hour(count);
        wait_until("an operator that finds nothing to write", || {
            time += SignedDuration::from_mins(15);
            stage.visit(time).is_empty()
        });
        time
    };
    let rotate_once = |more: Value| {
        ns.policy(POLICY, weekly(algorithm, more));
        at(0, "Current Next");
        at(WEEK, "Current Next Retired");
    };
    let kid = |index: usize| items(&ns.status(POLICY)["keys"])[index]["kid"].clone();
    let random = || openssl(&["rand", "-hex", "32"]).trim().to_owned();
    let mut escrow_key = None;

    match (family, story) {
        (_, "rotating") => {
            rotate_once(json!({}));
            at(2 * WEEK, "Current Next Retired Expired");
        }
        (_, "held") => {
            ns.create(deployment(json!({"paused": true})));
            rotate_once(json!({}));
            // But for the hold, the Retired key would have expired by then.
            last.set(WEEK + 100);
        }
        (_, "held_by_a_pod") => {
            let container = json!({"name": "app", "image": "app", "envFrom": [{"secretRef": {"name": POLICY}}]});
            let spec = json!({"containers": [container], "automountServiceAccountToken": false});
            ns.create(json!({"kind": "Pod", "metadata": {"name": "app"}, "spec": spec}));
            let running = json!({
                "name": "app", "image": "app", "imageID": "", "ready": true, "restartCount": 0,
                "state": {"running": {"startedAt": hour(2)}},
            });
            let status = json!({"status": {"phase": "Running", "containerStatuses": [running]}});
            ns.policy(POLICY, weekly(algorithm, json!({})));
            at(0, "Current Next");
            ns.request("PATCH", &(ns.path("Pod", "app") + "/status"), &status).unwrap();
            at(WEEK, "Current Next Retired");
            last.set(WEEK + 100);
        }
        (_, "restarted") => {
            ns.create(deployment(json!({"replicas": 0})));
            rotate_once(json!({}));
        }
        (_, "escrowed") => {
            let key = age::pq::Identity::generate();
            escrow_key = Some(key.to_string().expose_secret().to_owned());
            rotate_once(json!({"escrow": {"recipients": [key.to_public().to_string()]}}));
        }
        (_, "flushing" | "flushed" | "renamed") => {
            let publish = json!({"issuer": "https://keys.example.com/auth", "verify": {"audiences": ["api"]}});
            rotate_once(json!({"propagationDelay": "6h", "publish": publish}));
            // The Retired key expires, and the Current key is published under a second kid.
            settle(WEEK + 72);
            if story == "flushed" {
                // That kid signs, and then the key retires while its first kid is still accepted.
                settle(2 * WEEK - 12);
                at(2 * WEEK + 1, "Current Next Retired Expired");
            } else if story == "renamed" {
                // That kid signs, and the first is dropped.
                settle(WEEK + 80);
                last.set(WEEK + 150);
            }
        }
        (_, "encoded") => rotate_once(json!({"hmacEncoding": "Base64Url", "deletionPolicy": "Delete"})),
        (_, "thumbprinted") => {
            let secret = json!({"privateKeys": "All", "templates": {"keys.json": "{{ keys | tojson }}"}});
            rotate_once(json!({"kidFormat": "Thumbprint", "secret": secret}));
        }
        (_, "imported_as_jwks") => {
            let made = local(family, algorithm, json!({})).unpack();
            let jwk: Value =
                serde_json::from_slice(&std::fs::read(made.path().join("keys/current.jwk")).unwrap()).unwrap();
            source(ns, POLICY, json!({"signing.json": format!("{:#}\n", json!({"keys": [jwk]}))}));
            rotate_once(json!({"import": {"secretName": POLICY, "current": {"key": "signing.json"}}}));
        }
        (_, "transit") => rotate_once(json!({"keyStore": "Transit"})),
        (_, "replicated") => {
            let labels =
                json!({"keywheel.dev/policy": POLICY, "keywheel.dev/from": ns.name(), "keywheel.dev/replica": "true"});
            stage.signer.create(json!({"kind": "Secret", "metadata": {"name": POLICY, "labels": labels}}));
            stage.let_replica_in();
            ns.policy(POLICY, weekly(algorithm, json!({"share": {"secret": [stage.signer.name()]}})));
            let replica = json!({
                "replicaOf": {"namespace": stage.signer.name(), "name": POLICY, "credentials": CREDENTIALS},
                "secret": {"templates": {"KID": "{{ current.kid }}"}},
                "publish": {},
            });
            stage.verifier.policy(POLICY, weekly(algorithm, replica));
            for (time, states) in [(0, "Current Next"), (WEEK, "Current Next Retired")] {
                last.set(time);
                let _operator = stage.operator(hour(time));
                wait_until("the replica to be up to date", || {
                    let (owner, replica) = (ns.status(POLICY), stage.verifier.status(POLICY));
                    let is_in_step = owner["replicas"][0].is_object() && owner["replicas"][0]["behindSince"].is_null();
                    stage.states() == states && is_in_step && replica["nextKid"] == owner["nextKid"]
                });
            }
        }
        (_, "revoked") => {
            rotate_once(json!({"ttl": "10d", "maxRetention": "30d"}));
            at(2 * WEEK, "Current Next Retired Retired");
            let credit = json!({"keywheel.dev/requested-by": "ada", "keywheel.dev/reason": "a leak"});
            let revoke = json!([{"kid": kid(3)}, {"kid": kid(2), "at": hour(2 * WEEK + 24)}]);
            ns.patch(
                "JwtSecretPolicy",
                POLICY,
                json!({"metadata": {"annotations": credit}, "spec": {"revoke": revoke}}),
            );
            at(2 * WEEK + 1, "Current Next Retired");
        }
        ("hmac", "imported_in_place") => {
            source(ns, POLICY, json!({"JWT_SECRET": random(), "JWT_SECRET_PREVIOUS": random(), "DB_HOST": "db"}));
            let import = json!({
                "secretName": POLICY, "current": {"key": "JWT_SECRET"}, "previous": {"key": "JWT_SECRET_PREVIOUS"},
            });
            ns.policy(POLICY, weekly(algorithm, json!({"maxKeys": 2, "import": import})));
            at(0, "Current Retired");
        }
        (_, "imported_in_place") => {
            source(ns, POLICY, json!({"key.pem": openssl(&["ecparam", "-name", "prime256v1", "-genkey", "-noout"])}));
            rotate_once(json!({"import": {"secretName": POLICY, "current": {"key": "key.pem"}}}));
        }
        (_, "imported") => {
            source(ns, "legacy", json!({"private.pem": openssl(&["genrsa", "2048"])}));
            let import = json!({"secretName": "legacy", "current": {"key": "private.pem", "kid": "2024-01"}});
            ns.policy(POLICY, weekly(algorithm, json!({"suspend": true, "import": import})));
            at(0, "Current");
        }
        (_, "followed") => {
            source(ns, "vault", json!({"API_KEY": random()}));
            let import = json!({"secretName": "vault", "current": {"key": "API_KEY"}, "follow": true});
            ns.policy(POLICY, weekly("HS512", json!({"import": import})));
            at(0, "Current");
            source(ns, "vault", json!({"API_KEY": random()}));
            at(1, "Current Next");
            at(2, "Current Retired");
        }
        ("rsa", "templated") => {
            let secret = json!({
                "name": "app-keys", "labels": {"team": "shop"}, "annotations": {"example.com/owner": "shop"},
                "templates": templates(),
            });
            rotate_once(json!({"algorithm": "PS384", "keySize": 3072, "secret": secret}));
        }
        (_, "templated") => {
            let mut templates = templates();
            templates["JWT_SECRET_PREVIOUS"] = json!("{{ secondary.key }}");
            ns.policy(POLICY, weekly(algorithm, json!({"maxKeys": 2, "secret": {"templates": templates}})));
            at(0, "Current Next");
            at(WEEK, "Current Retired");
            // In one scene the second slot holds the Retired key, and in the other the Next.
            if family == "hmac" {
                at(WEEK + 72, "Current Next Expired");
            }
        }
        (_, "shared") => {
            let labels = json!({"keywheel.dev/policy": POLICY, "keywheel.dev/from": ns.name()});
            for (ns, kind) in [(&stage.signer, "Secret"), (&stage.verifier, "Secret"), (&stage.verifier, "ConfigMap")] {
                ns.create(json!({"kind": kind, "metadata": {"name": "copy", "labels": labels}}));
            }
            let public = if family == "hmac" { "*" } else { stage.verifier.name() };
            rotate_once(json!({
                "share": {"secret": [stage.signer.name()], "publicKeys": [public]},
                "secret": {"templates": {"JWT_SECRET": "{{ current.key }}"}},
            }));
        }
        (_, "published") => rotate_once(json!({
            "publish": {"issuer": "https://keys.example.com/auth"},
            "rotation": {"schedule": "0 10 * * 1", "timeZone": "Europe/Paris", "trigger": "a1b2c3"},
            "deletionPolicy": "Delete",
        })),
        (_, "pinned") => {
            rotate_once(json!({}));
            ns.edit(POLICY, json!({"pin": kid(2)}));
            ns.annotate(POLICY, "keywheel.dev/rotate", "1");
            at(WEEK + 1, "Current Next Retired");
        }
        _ => panic!("nothing says how to make the scene {scene}"),
    }

    let time = settle(last.get());
    let vault = stage.key_store.as_ref().map(KeyStore::back_up).unwrap_or_default();
    Scene { time, objects: stage.objects().into_iter().map(portable).collect(), escrow_key, vault }
}

fn openssl(args: &[&str]) -> String {
    command("openssl").args(args).run().success()
}

/// A Secret that the policy may import from.
fn source(ns: &Namespace, name: &str, entries: Value) {
    let metadata = json!({"name": name, "labels": {"keywheel.dev/policy": POLICY}});
    ns.apply(json!({"kind": "Secret", "metadata": metadata, "stringData": entries}));
}

/// A labelled Deployment that reads the signing key at its start. `spec` has the rest of its spec.
fn deployment(mut spec: Value) -> Value {
    let labels = json!({"app": "app"});
    let variable = json!({"name": "KEY", "valueFrom": {"secretKeyRef": {"name": POLICY, "key": "current.key"}}});
    let pod = json!({"containers": [{"name": "app", "image": "app", "env": [variable]}]});
    spec["selector"] = json!({"matchLabels": labels});
    spec["template"] = json!({"metadata": {"labels": labels}, "spec": pod});
    json!({"kind": "Deployment", "metadata": {"name": "app", "labels": {"keywheel.dev/restart": "true"}}, "spec": spec})
}

/// The object without the metadata that an API server assigns, but for its UID, which a ring may mention.
fn portable(mut object: Value) -> Value {
    object["apiVersion"] = json!(match kind(&object) {
        "JwtSecretPolicy" => "keywheel.dev/v1",
        "Deployment" => "apps/v1",
        _ => "v1",
    });
    let assigned = ["resourceVersion", "generation", "creationTimestamp", "managedFields"];
    object["metadata"].as_object_mut().unwrap().retain(|field, _| !assigned.contains(&field.as_str()));
    object
}
