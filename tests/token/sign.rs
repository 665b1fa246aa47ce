use std::time::{Duration, UNIX_EPOCH};

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{DecodingKey, Validation};
use keywheel::token::SignError;
use serde_json::{Value, json};

use crate::fixture::{Key, TTL, mount, mount_hmac, now, secret};

#[test]
fn a_token_names_its_key_and_gains_only_iat_and_exp() {
    for key in [Key::hmac("a"), Key::es256("a \"quoted\" kid\n"), Key::ed25519("clé")] {
        let (_volume, keys) = mount(&secret(&[&key, &Key::hmac("other")]));
        let before = now();
        let signed = keys.sign(&json!({"sub": "user-1"})).unwrap();

        let jwk: Jwk = serde_json::from_value(key.public.clone()).unwrap();
        let validation = Validation::new(key.public["alg"].as_str().unwrap().parse().unwrap());
        let read = jsonwebtoken::decode::<Value>(&signed.token, &DecodingKey::from_jwk(&jwk).unwrap(), &validation);
        let read = read.unwrap();
        let iat = read.claims["iat"].as_u64().unwrap();
        assert!((before..=now()).contains(&iat));
        assert_eq!(read.claims, json!({"sub": "user-1", "iat": iat, "exp": iat + TTL}));
        assert_eq!(read.header.kid, jwk.common.key_id);
        assert_eq!(*signed.kid, key.public["kid"]);
        assert_eq!(signed.issued_at, UNIX_EPOCH + Duration::from_secs(iat));
        assert_eq!(signed.expires_at, UNIX_EPOCH + Duration::from_secs(iat + TTL));
    }
}

#[test]
fn a_life_can_be_shorter_than_the_ttl_and_never_longer() {
    let (_volume, keys) = mount(&secret(&[&Key::hmac("a")]));
    let seconds = Duration::from_secs;
    for (asked, given) in [(Duration::from_millis(90_900), 90), (seconds(TTL + 1), TTL), (Duration::MAX, TTL)] {
        let signed = keys.sign_for(&json!({}), asked).unwrap();
        assert_eq!(signed.expires_at, signed.issued_at + seconds(given));
        assert_eq!(keys.verify::<Value>(&signed.token).unwrap().expires_at, signed.expires_at);
    }
    assert_eq!(keys.sign_for(&json!({}), Duration::from_millis(999)).unwrap_err(), SignError::LifetimeTooShort);
}

#[test]
fn claims_cannot_set_their_own_times_or_be_other_than_an_object() {
    let (_volume, keys) = mount(&secret(&[&Key::hmac("a")]));
    for (claims, hint) in [(json!({"exp": u64::MAX}), "`exp`"), (json!({"iat": 0}), "`iat`"), (json!([1]), "object")] {
        let error = keys.sign(&claims).unwrap_err();
        assert!(matches!(&error, SignError::Claims(why) if why.contains(hint)), "{error}");
    }
    // What a struct with `exp: None` turns into.
    assert!(keys.verify::<Value>(&keys.sign(&json!({"exp": null})).unwrap().token).is_ok());
}

#[test]
fn no_token_is_signed_that_would_be_too_large_to_verify() {
    let (_volume, keys) = mount(&secret(&[&Key::hmac("a")]));
    assert_eq!(keys.sign(&json!({"sub": "x".repeat(12_500)})).unwrap_err(), SignError::TooLarge);
}

#[test]
fn an_imported_hmac_key_may_be_any_sixteen_bytes() {
    let key = Key::hmac_of("imported-1", b"\xff\x00\xfe binary key\r\n");
    let (_volume, keys) = mount(&secret(&[&key]));
    assert!(keys.verify::<Value>(&key.token()).is_ok());
    assert!(keys.verify::<Value>(&keys.sign(&json!({})).unwrap().token).is_ok());
}

#[test]
fn debug_output_holds_no_key_and_no_token() {
    let (key, _volume, keys) = mount_hmac("a");
    let signed = keys.sign(&json!({})).unwrap();
    let shown = format!("{keys:?} {signed:?}");
    for secret in
        [key.public["k"].as_str().unwrap(), "a secret", "97, 32, 115", signed.token.rsplit('.').next().unwrap()]
    {
        assert!(!shown.contains(secret), "{shown}");
    }
}
