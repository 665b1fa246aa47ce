//! Apps whose key type, container, mangling, encoding and neighbouring entries are chosen at random, in `apps.py`.
//!
//! Either the import is refused and nothing has changed, or else the entries are the same to the byte while the policy is
//! suspended, tokens from before verify, and after two rotations each app's own strict reader finds the new keys and all
//! that it had before. `SEED` and `CASES` vary the choices.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testkit::{repository, signers::scripts::python, steps::*};

/// Has the policies rotate at the same time, and waits for them all. It is forced, since many have too few slots.
fn rotate_all(ns: &Namespace, names: &[String]) {
    let signers: Vec<String> = names.iter().map(|name| ns.signer(name)).collect();
    for (name, signer) in names.iter().zip(&signers) {
        let request = json!({"metadata": {"annotations": {FORCE_ROTATE: signer}}, "spec": {"suspend": false}});
        ns.patch(POLICY, name, request);
    }
    names.iter().zip(&signers).for_each(|(name, signer)| drop(ns.successor(name, signer)));
}

#[test]
fn an_import_is_refused_or_else_loses_nothing() {
    let (ns, operator) = start();
    let [seed, cases] = [("SEED", "1"), ("CASES", "60")].map(|(name, or)| std::env::var(name).unwrap_or(or.into()));
    let script = repository("crates/cluster-tests/tests/commands/import/apps.py");
    let mut apps: Vec<Value> =
        serde_json::from_str(&python().arg(&script).args(["make", &seed, &cases]).run().success()).unwrap();
    for app in &apps {
        let metadata = json!({"name": app["name"], "labels": {"keywheel.dev/policy": app["name"]}});
        ns.create(json!({"kind": "Secret", "metadata": metadata, "data": app["before"]}));
        ns.policy(&text(&app["name"]), quick(app["spec"].clone()));
    }
    let count = apps.len();
    apps.retain(|app| {
        let (name, about) = (text(&app["name"]), &app["choices"]);
        let ready = eventually("a status", || ns.condition(&name, "Ready"));
        let data = ns.get("Secret", &name).unwrap()["data"].take();
        if app["refused"] == true {
            assert_eq!(ready["reason"], "ImportRefused", "{about}");
            assert!(data == app["before"] && ns.secret(&format!("{name}-keyring")).is_none(), "{about}");
            return false;
        }
        assert_eq!(ready["status"], "True", "{about}: {ready}");
        assert!(app["before"].as_object().unwrap().iter().all(|(entry, bytes)| data[entry] == *bytes), "{about}");
        true
    });
    assert!(apps.len() > count / 2, "only {} of {count} were to be imported", apps.len());

    let names: Vec<String> = apps.iter().map(|app| text(&app["name"])).collect();
    let assert_old_tokens_verify = |apps: &[Value]| {
        for (app, name) in apps.iter().zip(&names) {
            assert!(items(&app["tokens"]).iter().all(|token| ns.verifies(name, &text(token))), "{}", app["choices"]);
        }
    };
    assert_old_tokens_verify(&apps);
    // A rebuilt ring has no history, so the warnings are noted now.
    apps.iter_mut().zip(&names).for_each(|(app, name)| app["warnings"] = json!(ns.warnings(name)));
    names.iter().step_by(3).for_each(|name| ns.lose_ring(name));
    rotate_all(&ns, &names);
    names.iter().skip(1).step_by(3).for_each(|name| ns.lose_ring(name));
    rotate_all(&ns, &names);
    assert_old_tokens_verify(&apps);

    let mut record = public_record(&ns, &operator);
    for (app, name) in apps.iter_mut().zip(&names) {
        let mut secret = ns.get("Secret", name).unwrap();
        app["after"] = secret["data"].take();
        record += &secret["metadata"].to_string();
    }
    let input = json!({"apps": apps, "record": BASE64_STANDARD.encode(record)});
    let checked = python().arg(&script).arg("check").run_with_input(input.to_string()).success();
    assert_eq!(checked.trim(), apps.len().to_string());
}
