//! An entry that must match an imported key is kept in step with it, or named.

use serde_json::json;
use testkit::{imports::*, steps::*};

#[test]
fn public_keys_and_self_signed_certificates_are_kept_in_step_and_never_get_a_secret() {
    let (ns, _operator) = start();
    let (key, stranger) = (p256(), public(&p256()));
    let set = json!({"keys": [jwk(&public(&key), "ES256", json!({"kid": "a", "x5c": [body(&self_signed(&key))]}))]});
    let entries = [
        ("jwt.key", key.clone()),
        ("jwt.key.pub", public(&key)),
        ("tls.crt", self_signed(&key)),
        ("public.json", set.to_string()),
        ("partner.pub", stranger.clone()),
    ];
    let entries: Vec<_> = entries.iter().map(|(name, text)| (*name, text.as_bytes())).collect();
    ns.import_in_place("auth", json!({"algorithm": "ES256"}), &entries);
    assert_says(&ns.warnings("auth"), &["tls.crt is kept in step"]);
    let after = ns.resume_and_rotate("auth");
    assert_eq!([&after["jwt.key.pub"], &after["partner.pub"]], [&public(&after["jwt.key"]), &stranger]);
    assert_eq!(openssl("x509 -noout -pubkey", &after["tls.crt"]), after["current.pub"]);
    let keys = parse(&after["public.json"])["keys"].take();
    assert!(items(&keys).contains(&set["keys"][0]) && items(&keys).iter().all(|key| key["d"].is_null()));
    assert_eq!((&keys[0]["kid"], &keys[0]["x5c"]), (&json!(after["current.kid"]), &json!([body(&after["tls.crt"])])));

    ns.edit("auth", json!({"suspend": true}));
    ns.lose_ring("auth");
    ns.edit("auth", json!({"algorithm": "HS256"}));
    assert_says(&ns.because("auth", "Stalled", "InvalidSpec"), &["imported entry that has the public key"]);
    assert_eq!(ns.entries("auth")["tls.crt"], after["tls.crt"]);
}

#[test]
fn what_is_not_keywheels_to_replace_is_named_and_left() {
    let (ns, _operator) = start();
    let (key, secret) = (p256(), random_text());
    let (issued, copy, config) = (chain(&key), der(&key), format!("secret: {secret}\n"));
    let pair = [("tls.key", key.as_bytes()), ("tls.crt", issued.as_bytes()), ("key.der", &copy), ("KID", b"2024")];
    let hmac = [("JWT_SECRET", secret.as_bytes()), ("config.yaml", config.as_bytes()), ("AES", secret.as_bytes())];
    let with_kid = json!({"algorithm": "ES256", "import": {"current": {"kid": "2024"}}});
    for (name, spec, entries) in [("pair", with_kid, &pair[..]), ("hmac", json!({}), &hmac[..])] {
        ns.import_in_place(name, spec, entries);
        ns.resume_and_rotate(name);
        for (entry, bytes) in &entries[1..] {
            ns.announced(name, "Warning", "ImportWarning", &format!("{entry} has "));
            assert!(ns.bytes(name)[*entry] == *bytes, "{entry}");
        }
    }

    // This is what the warning advises.
    ns.patch("Secret", "pair", json!({"data": {"KID": null}}));
    ns.edit("pair", json!({"secret": {"templates": {"KID": "{{ current.kid }}"}}}));
    ns.ready("pair");
    assert_eq!(ns.entries("pair")["KID"], ns.signer("pair"));
}

#[test]
fn previous_stays_the_public_half_of_the_signing_key_if_that_is_what_it_has() {
    let (ns, _operator) = start();
    let key = p256();
    let half = public(&key);
    for (name, entry) in [("plain", half.clone()), ("crlf", half.replace('\n', "\r\n"))] {
        ns.import_in_place(name, json!({"algorithm": "ES256"}), &[("KEY", key.as_bytes()), ("OLD", entry.as_bytes())]);
        assert_says(&ns.warnings(name), &["OLD has the public half of the signing key"]);
        ns.edit(name, json!({"suspend": false}));
        wait_until("a Next key", || ns.accepted_kids(name).len() == 2);
        assert_eq!(ns.entries(name)["OLD"], entry);
        ns.annotate(name, ROTATE, "now");
        assert_says(&ns.because(name, "Degraded", "TooFewSlots"), &["KEY and OLD has just one key"]);
        let after = ns.resume_and_rotate(name);
        assert!(after["KEY"] != key && after["OLD"].replace('\r', "") == public(&after["KEY"]));
    }
}

#[test]
fn previous_is_left_and_named_if_it_has_only_keys_for_encryption() {
    let (ns, _operator) = start();
    let key = p256();
    let x25519 = json!({"kty": "OKP", "crv": "X25519", "x": &body(&public(&ed25519()))[16..59]});
    for (name, entry) in [("jwk", x25519.to_string()), ("set", json!({"keys": [x25519]}).to_string())] {
        let entries = [("KEY", key.as_bytes()), ("OLD", entry.as_bytes())];
        ns.import_in_place(name, json!({"algorithm": "ES256"}), &entries);
        assert_eq!(ns.resume_and_rotate(name)["OLD"], entry);
        let copy = format!("{name}-copy");
        ns.import(&copy, json!({"algorithm": "ES256"}), &entries);
        for policy in [name, &copy] {
            ns.announced(policy, "Warning", "ImportWarning", "OLD has only keys for encryption");
        }
    }
}
