use std::time::{Duration, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use keywheel::token::{Checks, Keys, VerifyError};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::{Value, json};

use crate::fixture::{Key, b64, claims, edited, mount, mount_hmac, now, public, secret, with};

fn verifier_of(keys: &Keys, token: &str) -> Result<String, VerifyError> {
    keys.verify::<Value>(token).map(|verified| verified.kid.to_string())
}

#[test]
fn it_says_which_key_verified_and_whether_that_is_current() {
    let ring = [&Key::es256("current"), &Key::ed25519("next"), &Key::hmac("retired")];
    for entries in [secret(&ring), public(&ring)] {
        let (_volume, keys) = mount(&entries);
        for key in ring {
            let verified = keys.verify::<Value>(&key.token()).unwrap();
            assert_eq!(*verified.kid, key.public["kid"]);
            assert_eq!(verified.is_current, &*verified.kid == "current");
            assert_eq!(verified.claims["sub"], "user-1");
        }
    }
}

#[test]
fn no_key_is_current_in_a_secret_that_has_lost_its_signing_key() {
    let retired = Key::hmac("retired");
    let (_volume, keys) = mount(&edited(public(&[&retired]), "ttl", "600"));
    assert!(!keys.verify::<Value>(&retired.token()).unwrap().is_current);
}

#[test]
fn the_key_is_found_by_kid_then_by_key_id_then_by_trying_and_only_it_can_verify() {
    use VerifyError::{BadSignature, WrongAlgorithm};
    let (a, b, seven, stranger) = (Key::hmac("a"), Key::hmac("b"), Key::hmac("7"), Key::hmac("stranger"));
    let (_volume, keys) = mount(&secret(&[&a, &b, &seven]));
    let named = |id: Value| with(&claims(), "keyId", id);
    for (case, token, expected) in [
        ("kid wins over keyId", b.forge(&json!({"kid": "b"}), &named("a".into())), Ok("b")),
        ("keyId", b.forge(&json!({}), &named("b".into())), Ok("b")),
        ("a numeric keyId", seven.forge(&json!({}), &named(7.into())), Ok("7")),
        ("a null kid", b.forge(&json!({"kid": null}), &claims()), Ok("b")),
        ("no name", b.forge(&json!({}), &claims()), Ok("b")),
        ("another key's kid", b.forge(&json!({"kid": "a"}), &claims()), Err(BadSignature)),
        ("another key's keyId", b.forge(&json!({}), &named("a".into())), Err(BadSignature)),
        ("no name and no such key", stranger.forge(&json!({}), &claims()), Err(BadSignature)),
        ("forged and expired", stranger.forge(&json!({"kid": "a"}), &json!({"exp": 1})), Err(BadSignature)),
        ("another algorithm", a.forge(&json!({"kid": "a", "alg": "HS512"}), &claims()), Err(WrongAlgorithm)),
        ("that with no name", a.forge(&json!({"alg": "HS512"}), &claims()), Err(WrongAlgorithm)),
    ] {
        assert_eq!(verifier_of(&keys, &token), expected.map(String::from), "{case}");
    }
}

#[test]
fn an_unknown_kid_is_tried_only_against_imported_keys() {
    let (own, imported) = (Key::hmac("own"), Key::hmac("imported-1234"));
    let (_volume, keys) = mount(&secret(&[&own, &imported]));
    for (header, claims) in [(json!({"kid": "v1"}), claims()), (json!({}), with(&claims(), "keyId", "v1"))] {
        assert_eq!(verifier_of(&keys, &imported.forge(&header, &claims)).unwrap(), "imported-1234");
        let error = verifier_of(&keys, &own.forge(&header, &claims)).unwrap_err();
        assert!(matches!(&error, VerifyError::UnknownKey { kid, .. } if kid == "v1"), "{error}");
    }
}

#[test]
fn a_kid_in_an_error_is_short_and_cannot_start_a_log_line() {
    let (_volume, keys) = mount(&secret(&[&Key::hmac("a")]));
    let message =
        verifier_of(&keys, &Key::hmac(&format!("\n\x1b{}", "é".repeat(3000))).token()).unwrap_err().to_string();
    assert!(message.len() < 600 && !message.contains(char::is_control), "{message}");
}

#[test]
fn alg_none_is_refused() {
    let (_volume, keys) = mount(&secret(&[&Key::hmac("a"), &Key::hmac("imported-1")]));
    for alg in ["none", "None", "NONE", ""] {
        for kid in [json!("a"), json!("unknown"), Value::Null] {
            let token = format!("{}.{}.", b64(json!({"alg": alg, "kid": kid}).to_string()), b64(claims().to_string()));
            assert_eq!(verifier_of(&keys, &token), Err(VerifyError::WrongAlgorithm));
        }
    }
}

#[test]
fn a_public_key_never_serves_as_an_hmac_secret() {
    let key = Key::ed25519("imported-1");
    let (_volume, keys) = mount(&secret(&[&key, &Key::hmac("from before the migration")]));
    let x = key.public["x"].as_str().unwrap();
    for guess in [URL_SAFE_NO_PAD.decode(x).unwrap(), x.into(), key.public.to_string().into()] {
        let forger = Key::hmac_of("imported-1", &guess);
        assert_eq!(verifier_of(&keys, &forger.token()), Err(VerifyError::WrongAlgorithm));
        assert_eq!(verifier_of(&keys, &forger.forge(&json!({}), &claims())), Err(VerifyError::BadSignature));
        let unknown = verifier_of(&keys, &forger.forge(&json!({"kid": "other"}), &claims()));
        assert!(matches!(unknown, Err(VerifyError::UnknownKey { .. })));
    }
}

#[test]
fn exp_and_nbf_hold_to_the_second_unless_leeway_is_asked_for() {
    let (key, _volume, keys) = mount_hmac("a");
    let (now, lenient) = (now(), Checks::default().leeway(Duration::from_secs(120)));
    let time = |seconds| UNIX_EPOCH + Duration::from_secs(seconds);
    let (expired, early) = (key.token_with(&json!({"exp": now})), key.token_with(&with(&claims(), "nbf", now + 50)));

    assert!(matches!(verifier_of(&keys, &expired), Err(VerifyError::Expired { at, .. }) if at == time(now)));
    assert!(
        matches!(verifier_of(&keys, &early), Err(VerifyError::NotYetValid { until, .. }) if until == time(now + 50))
    );
    assert!(verifier_of(&keys, &key.token_with(&json!({"nbf": now, "exp": now as f64 + 99.5}))).is_ok());
    assert!(keys.verify_with::<Value>(&expired, &lenient).is_ok());
    assert!(keys.verify_with::<Value>(&early, &lenient).is_ok());
    assert!(keys.verify_with::<Value>(&key.token_with(&json!({"exp": now - 120})), &lenient).is_err());
}

#[test]
fn a_token_with_no_usable_times_is_refused() {
    let (key, _volume, keys) = mount_hmac("a");
    let bad_nbf = with(&claims(), "nbf", "soon");
    for claims in [json!({}), json!({"exp": null}), json!({"exp": "9999999999"}), json!({"exp": 1e300}), bad_nbf] {
        assert!(matches!(verifier_of(&keys, &key.token_with(&claims)), Err(VerifyError::Claims(_))), "{claims}");
    }
    assert!(matches!(verifier_of(&keys, &key.token_with(&json!({"exp": -1}))), Err(VerifyError::Expired { .. })));
}

#[test]
fn an_issuer_or_audience_that_is_asked_for_must_be_there() {
    let (key, _volume, keys) = mount_hmac("a");
    let checks = Checks::default().issuer("auth").issuer("old-auth").audience("api");
    for (iss, aud, expected) in [
        (json!("auth"), json!("api"), Ok(())),
        (json!("old-auth"), json!(["web", "api"]), Ok(())),
        (json!("Auth"), json!("api"), Err(VerifyError::WrongIssuer)),
        (json!(["auth"]), json!("api"), Err(VerifyError::WrongIssuer)),
        (Value::Null, json!("api"), Err(VerifyError::WrongIssuer)),
        (json!("auth"), json!(["web"]), Err(VerifyError::WrongAudience)),
        (json!("auth"), json!(7), Err(VerifyError::WrongAudience)),
        (json!("auth"), Value::Null, Err(VerifyError::WrongAudience)),
    ] {
        let claims = with(&with(&claims(), "iss", iss), "aud", aud);
        let token = key.token_with(&claims);
        assert_eq!(keys.verify_with::<Value>(&token, &checks).map(drop), expected, "{claims}");
        assert!(keys.verify_with::<Value>(&token, &Checks::any_audience()).is_ok(), "{claims}");
    }
}

#[test]
fn a_token_with_an_audience_is_refused_unless_the_caller_names_it_or_takes_any() {
    let (key, _volume, keys) = mount_hmac("a");
    for aud in [json!("password-reset"), json!(["password-reset"]), json!([]), json!(""), json!(7)] {
        let token = key.token_with(&with(&claims(), "aud", aud.clone()));
        let check = |checks: Checks| keys.verify_with::<Value>(&token, &checks).map(drop);
        assert_eq!(verifier_of(&keys, &token), Err(VerifyError::WrongAudience), "{aud}");
        assert_eq!(check(Checks::default().leeway(Duration::ZERO)), Err(VerifyError::WrongAudience), "{aud}");
        assert_eq!(check(Checks::any_audience()), Ok(()), "{aud}");
        assert_eq!(check(Checks::any_audience().audience("api")), Err(VerifyError::WrongAudience), "{aud}");
    }
    assert!(keys.verify_with::<Value>(&key.token(), &Checks::any_audience()).is_ok());
}

#[test]
fn the_limit_is_sixteen_kibibytes() {
    // base64 skips every fourth length, and this kid puts the limit on one that it has.
    let (key, _volume, keys) = mount_hmac("ab");
    let tokens = (12_150..12_250).map(|padding| key.token_with(&with(&claims(), "pad", "x".repeat(padding))));
    let outcomes: Vec<_> = tokens.map(|token| (token.len(), verifier_of(&keys, &token))).collect();
    assert!(outcomes.contains(&(16_384, Ok("ab".into()))));
    assert!(outcomes.iter().all(|(len, outcome)| (*len > 16_384) == (*outcome == Err(VerifyError::TooLarge))));
    assert!(outcomes.last().unwrap().0 > 16_384);
}

#[test]
fn what_is_not_a_plain_signed_jwt_is_malformed() {
    let (key, _volume, keys) = mount_hmac("a");
    let (good, claims) = (key.token(), claims().to_string());
    for token in [
        String::new(),
        "a.b".into(),
        format!("{good}.extra"),
        format!("{good}="),
        format!("Bearer {good}"),
        key.sign_text(r#"{"kid":"a"}"#, &claims),
        key.sign_text(r#"["HS256","a",null]"#, &claims),
        key.sign_text(r#"{"alg":"none","alg":"HS256"}"#, &claims),
        key.sign_text(r#"{"alg":"HS256","crit":["b64"],"b64":false}"#, &claims),
        key.sign_text(r#"{"alg":"HS256"}"#, "[9999999999,null,null,null,null]"),
        key.sign_text(r#"{"alg":"HS256"}"#, r#"{"exp":1,"exp":9999999999}"#),
    ] {
        assert!(matches!(verifier_of(&keys, &token), Err(VerifyError::Malformed(_))), "{token}");
    }
}

#[test]
fn no_edit_of_a_token_is_accepted() {
    let (key, _volume, keys) = mount_hmac("imported-1");
    let good = key.token_with(&json!({"sub": "user-1", "exp": 9_999_999_999_u64}));
    let config = Config { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let edits = (0..good.len(), 0..3_usize, "[-_.=a-zA-Z0-9é ]{0,2}");
    let outcome = TestRunner::new(config).run(&edits, |(at, cut, text)| {
        let mut token = good.clone();
        token.replace_range(at..(at + cut).min(good.len()), &text);
        prop_assert_eq!(verifier_of(&keys, &token).is_ok(), token == good);
        Ok(())
    });
    outcome.unwrap();
}
