//! The token library, on what keywheel writes besides an ordinary Secret.

use std::collections::BTreeMap;

use keywheel::token::{Keys, LoadError, SignError};
use serde_json::{Value, json};
use testkit::volume::{Volume, bytes};
use testkit::{Background, imports::token, keywheel, steps::*};

use crate::recipe::Pace;
use crate::traffic::ROTATIONS;

#[test]
fn an_imported_key_verifies_the_old_apps_tokens_until_it_is_revoked_with_no_successor() {
    let secret = b"\xff\x00\x9c4\xd1q\x07\xe8Zk\xb2\x1a\xc5~\x83W";
    let (ns, _operator) = start();
    ns.store("legacy", "auth", &[("KEY", secret)]);
    ns.policy("auth", json!({"import": {"secretName": "legacy", "current": {"key": "KEY"}, "follow": true}}));
    let kid = ns.ready("auth")["currentKid"].clone();
    let mut volume = Volume::new(&bytes(&ns.entries("auth")));
    let keys = Keys::open(volume.path()).unwrap();

    let old_tokens =
        [json!({}), json!({"kid": "the old app's own name for it"})].map(|header| token(secret, "HS256", header));
    for token in &old_tokens {
        assert_eq!(*keys.verify::<Value>(token).unwrap().kid, kid);
    }

    ns.edit("auth", json!({"revoke": [{"kid": kid}]}));
    wait_until("the library to follow", || {
        volume.deliver(&bytes(&ns.entries("auth")));
        matches!(keys.status().last_error, Some(LoadError::NoKeys))
    });
    assert!(old_tokens.iter().all(|token| keys.verify::<Value>(token).is_err()));
    assert_eq!(keys.sign(&json!({})).unwrap_err(), SignError::NoSigningKey);
}

#[test]
fn it_follows_the_directory_of_keywheel_local_by_itself() {
    let scratch = tempfile::tempdir().unwrap();
    let [policy, dir, log] = ["policy.json", "keys", "log"].map(|name| scratch.path().join(name));
    let pace = Pace { ttl: 600, propagation_delay: 1, interval: Some(1) };
    std::fs::write(&policy, pace.policy("mounted/policy.yaml").to_string()).unwrap();
    let _local = Background::spawn(keywheel().args(["local", "-f"]).arg(policy).arg("--dir").arg(&dir), &log);
    let keys = eventually("the first keys", || Keys::open(&dir).ok());

    let mut tokens = BTreeMap::new();
    wait_until("enough rotations", || {
        let signed = keys.sign(&json!({})).unwrap();
        tokens.insert(signed.kid, signed.token);
        for (kid, token) in &tokens {
            assert_eq!(keys.verify::<Value>(token).unwrap().kid, *kid);
        }
        assert!(keys.status().last_error.is_none(), "{keys:?}");
        tokens.len() > ROTATIONS
    });
}
