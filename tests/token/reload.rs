use std::time::Duration;
use std::{fs, thread};

use keywheel::token::{Keys, LoadError, SignError, VerifyError};
use serde_json::{Value, json};
use tempfile::TempDir;
use testkit::eventually_within;
use testkit::volume::{Entries, Volume};

use crate::fixture::{Key, edited, mount, mount_hmac, public, secret, with};

fn accepts(keys: &Keys, key: &Key) -> bool {
    keys.verify::<Value>(&key.token()).is_ok()
}

fn signs_with(keys: &Keys) -> Result<String, SignError> {
    keys.sign(&json!({})).map(|signed| signed.kid.to_string())
}

#[test]
fn a_swap_is_picked_up_with_no_call_from_the_app() {
    let (a, b) = (Key::hmac("a"), Key::es256("b"));
    let (mut volume, keys) = mount(&secret(&[&a]));
    let (keys, opened) = (keys.clone(), keys.status().last_reload);
    volume.deliver(&edited(secret(&[&b]), "ttl", "90"));

    let is_seen = || !accepts(&keys, &a) && keys.status().last_reload != opened;
    eventually_within(Duration::from_secs(30), "the swap to be seen", || is_seen().then_some(()));
    let signed = keys.sign(&json!({})).unwrap();
    assert_eq!((&*signed.kid, signed.expires_at), ("b", signed.issued_at + Duration::from_secs(90)));
}

#[test]
fn a_read_that_races_with_swaps_never_mixes_two_versions() {
    let (lasting, a, b) = (Key::hmac("lasting"), Key::hmac("a"), Key::hmac("b"));
    let versions = [secret(&[&a, &lasting]), secret(&[&b, &lasting])];
    let (mut volume, keys) = mount(&versions[0]);
    thread::scope(|scope| {
        let kubelet = scope.spawn(|| versions.iter().cycle().take(2000).for_each(|entries| volume.deliver(entries)));
        while !kubelet.is_finished() {
            // Losing the race on every attempt is a failed read, which is harmless.
            assert!(matches!(keys.reload(), Ok(()) | Err(LoadError::Read { .. })));
            assert!(accepts(&keys, &lasting) && signs_with(&keys).is_ok());
        }
    });
    keys.reload().unwrap();
    assert_eq!(signs_with(&keys).unwrap(), "b");
}

#[test]
fn a_failed_read_keeps_the_last_good_keys_and_shows_in_the_status_until_it_heals() {
    let (a, mut volume, keys) = mount_hmac("a");
    for damage in ["", "{}", "{\"keys\":[", "{\"keys\":null}", &" ".repeat(2 << 20)] {
        volume.deliver(&edited(secret(&[&Key::hmac("b")]), "jwks.json", damage));
        let error = keys.reload().unwrap_err().to_string();
        let failed = keys.status();
        assert!(error.contains("jwks.json"), "{error}");
        assert_eq!(failed.last_error.unwrap().to_string(), error);
        assert!(accepts(&keys, &a) && signs_with(&keys).unwrap() == "a");
        keys.reload().unwrap_err();
        assert_eq!(keys.status().last_reload, failed.last_reload);

        volume.deliver(&secret(&[&a]));
        keys.reload().unwrap();
        assert!(keys.status().last_error.is_none() && keys.status().last_reload > failed.last_reload);
    }
}

#[test]
fn a_volume_that_vanishes_is_a_failed_read() {
    let (a, volume, keys) = mount_hmac("a");
    fs::rename(volume.path().join("..1"), volume.path().join("elsewhere")).unwrap();
    assert!(matches!(keys.reload(), Err(LoadError::Read { .. })));
    drop(volume);
    assert!(matches!(keys.reload(), Err(LoadError::Read { .. })));
    assert!(accepts(&keys, &a));
}

#[test]
fn an_empty_key_set_or_an_emptied_secret_is_no_failed_read_and_ends_every_key() {
    let a = Key::hmac("a");
    for emptied in [public(&[]), Entries::new(), edited(secret(&[&a]), "jwks.json", r#"{"keys":[]}"#)] {
        let (mut volume, keys) = mount(&secret(&[&a]));
        volume.deliver(&emptied);
        assert!(matches!(keys.reload(), Err(LoadError::NoKeys)));
        assert!(matches!(keys.verify::<Value>(&a.token()), Err(VerifyError::UnknownKey { .. })));
        assert_eq!(signs_with(&keys), Err(SignError::NoSigningKey));
        assert_eq!((keys.status().accepted_keys, keys.status().can_sign), (0, false));

        volume.deliver(&secret(&[&Key::hmac("b")]));
        keys.reload().unwrap();
        assert_eq!(signs_with(&keys).unwrap(), "b");
    }
}

#[test]
fn signing_stops_when_the_signing_entries_are_removed() {
    let (a, mut volume, keys) = mount_hmac("a");
    volume.deliver(&public(&[&a]));
    keys.reload().unwrap();
    assert!(accepts(&keys, &a) && !keys.status().can_sign);
    assert_eq!(signs_with(&keys), Err(SignError::NoSigningKey));
    assert_eq!(signs_with(&Keys::open(volume.path()).unwrap()), Err(SignError::NoSigningKey), "an HMAC key set signs");
}

#[test]
fn a_faulty_signing_entry_does_not_hold_back_a_revocation() {
    let (a, b, revoked) = (Key::hmac("a"), Key::hmac("b"), Key::hmac("revoked"));
    for (entry, damage) in [("current.jwk", "{"), ("current.jwk", &" ".repeat(2 << 20)), ("ttl", "1h")] {
        let (mut volume, keys) = mount(&secret(&[&a, &b, &revoked]));
        volume.deliver(&edited(secret(&[&b, &a]), entry, damage));
        assert!(keys.reload().unwrap_err().to_string().contains(entry));
        assert!(!accepts(&keys, &revoked));
        assert_eq!(signs_with(&keys).unwrap(), "a");

        volume.deliver(&edited(secret(&[&b]), entry, damage));
        keys.reload().unwrap_err();
        assert_eq!(signs_with(&keys), Err(SignError::NoSigningKey), "it signs with a key that is not accepted");
    }
}

#[test]
fn a_key_that_cannot_be_used_is_skipped_and_the_rest_take_effect() {
    let (a, b, ed) = (Key::hmac("a"), Key::hmac("b"), Key::ed25519("ed"));
    let (mut volume, keys) = mount(&secret(&[&a]));
    let jwks = json!({"keys": [
        {"kty": "AKP", "alg": "ML-DSA-65", "kid": "from a later release", "pub": "AAAA"},
        with(&ed.public, "alg", "HS256"),
        with(&ed.public, "use", "enc"),
        Key::hmac_of("short", b"fifteen bytes..").public,
        7,
        b.public,
    ]});
    volume.deliver(&edited(Entries::new(), "jwks.json", jwks.to_string()));
    keys.reload().unwrap();
    assert_eq!(keys.status().accepted_keys, 1);
    assert!(!accepts(&keys, &a) && !keys.verify::<Value>(&b.token()).unwrap().is_current);
}

#[test]
fn plain_files_work_too_and_there_a_missing_key_set_is_a_failed_read() {
    let (a, dir) = (Key::es256("a"), TempDir::new().unwrap());
    for (name, bytes) in secret(&[&a]) {
        let mark = if name.contains(".j") { "\u{feff}" } else { "" };
        fs::write(dir.path().join(name), [mark.as_bytes(), &bytes, b"\r\n"].concat()).unwrap();
    }
    let keys = Keys::open(dir.path()).unwrap();
    fs::remove_file(dir.path().join("jwks.json")).unwrap();
    assert!(matches!(keys.reload(), Err(LoadError::Read { .. })));
    assert!(keys.verify::<Value>(&keys.sign(&json!({})).unwrap().token).unwrap().is_current);
}

#[test]
fn opening_fails_without_usable_keys_and_never_quotes_an_entry() {
    let (a, ec) = (Key::hmac("a"), Key::es256("ec"));
    let mut no_ttl = secret(&[&a]);
    no_ttl.remove("ttl");
    let impostor = Key::hmac_of("a", b"the same kid, another secret").private.to_string();
    for (entries, expected) in [
        (Entries::new(), "no usable key"),
        (public(&[]), "no usable key"),
        (edited(Entries::new(), "jwks.json", r#"{"keys":"hunter2"}"#), "jwks.json is not a JWK set"),
        (edited(secret(&[&a]), "current.jwk", r#""hunter2""#), "current.jwk is not a JWK"),
        (edited(secret(&[&ec]), "current.jwk", ec.public.to_string()), "current.jwk is not a private key"),
        (edited(secret(&[&a]), "current.jwk", impostor), "not in jwks.json"),
        (edited(secret(&[&a]), "ttl", "hunter2"), "ttl is not a number"),
        (edited(secret(&[&a]), "ttl", "0"), "ttl is not a number"),
        (no_ttl, "ttl is absent"),
    ] {
        let error = Keys::open(Volume::new(&entries).path()).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error:?}");
    }
    let missing = TempDir::new().unwrap().path().join("keys");
    assert!(Keys::open(&missing).unwrap_err().to_string().contains(missing.to_str().unwrap()));
}
