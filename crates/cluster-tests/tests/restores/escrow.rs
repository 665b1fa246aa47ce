//! The escrow, and `keywheel restore`.

use age::{pq::Identity, secrecy::ExposeSecret};

use crate::*;

fn spec(key: &Identity) -> Value {
    quick(json!({"algorithm": "ES256", "escrow": {"recipients": [key.to_public().to_string()]}}))
}

fn sealed(api: &Api) -> String {
    text(&eventually("the escrow", || api.get("ConfigMap", "auth-escrow"))["data"]["keyring.age"])
}

/// Waits until the escrow opens with `key` and has all of the Secret's keys, and returns what is in it.
fn open(api: &Api, key: &Identity) -> String {
    eventually("the escrow to have the keys", || {
        let ring = String::from_utf8(age::decrypt(key, sealed(api).as_bytes()).ok()?).unwrap();
        api.accepted_kids("auth").iter().all(|kid| ring.contains(kid)).then_some(ring)
    })
}

fn restore(api: &Api, file: impl AsRef<[u8]>) -> Output {
    api.command(testkit::binary()).args(["restore", "auth", "--yes", "-f", "-"]).run_with_input(file)
}

#[test]
fn a_restore_beside_newer_keys_loses_the_tokens_of_neither_and_brings_back_no_revoked_key() {
    let key = Identity::generate();
    let (ns, mut operator) = start_with(spec(&key));
    let doomed = sign(&ns);
    let (revoked, _) = ns.rotate("auth");
    let (before, ring) = (sign(&ns), open(&ns, &key));
    revoke_and_forget(&ns, &revoked);

    while_stopped(&mut operator, || [RING, SECRET].iter().for_each(|(kind, name)| ns.delete(kind, name)));
    assert_says(&ns.because("auth", "Degraded", "EscrowConflict"), &["not overwritten", "keywheel restore auth"]);
    let (since, signer) = (sign(&ns), ns.signer("auth"));
    assert!(!accepts(&ns, &before));

    restore(&ns, &ring).success();
    assert_eq!([&before, &since, &doomed].map(|token| accepts(&ns, token)), [true, true, false]);
    assert_eq!(ns.signer("auth"), signer);
    assert!(!public_record(&ns, &operator).contains(&text(&parse(&ring)["current"]["jwk"]["d"])));
}

#[test]
fn the_escrow_is_rewritten_only_for_keys_or_recipients_and_only_an_ordinary_rotation_waits_for_it() {
    let (key, other) = (Identity::generate(), Identity::generate());
    let (ns, mut operator) = start_with(spec(&key));
    let first = sealed(&ns);
    operator.restart();
    ns.edit("auth", json!({"ttl": "2h"}));
    ns.seen("auth");
    assert_eq!(sealed(&ns), first);
    ns.edit("auth", spec(&other));
    open(&ns, &other);

    ns.patch("ConfigMap", "auth-escrow", json!({"immutable": true}));
    let (_, signer) = ns.rotate("auth");
    ns.annotate("auth", ROTATE, "again");
    wait_until("the rotation to wait", || {
        ns.because("auth", "RotationPending", "WaitingForDelivery").contains("escrow")
    });
    ns.edit("auth", json!({"revoke": [{"kid": signer}]}));
    ns.successor("auth", &signer);
}

#[test]
fn a_bad_recipient_or_file_is_refused_and_changes_nothing() {
    let key = Identity::generate();
    let (ns, _operator) = start_with(spec(&key));
    let (ring, escrow, version) = (open(&ns, &key), sealed(&ns), ns.version("auth-keyring"));
    let elsewhere = ring.replace(&format!("{}/auth", ns.name()), "prod/billing");
    for (file, says) in [
        ("", "it is empty"),
        (&escrow, "still encrypted"),
        (&ring[..ring.len() / 2], "cut off"),
        (&ns.entries("auth")["jwks.json"], "not a key ring"),
        (&elsewhere, "--from prod/billing"),
    ] {
        let message = restore(&ns, file).failure();
        assert_says(&message, &[says, "nothing was changed"]);
        assert!(!message.contains(&text(&parse(&ring)["current"]["jwk"]["d"])));
    }
    assert_eq!(ns.version("auth-keyring"), version);
    let utf16: Vec<u8> = format!("\u{feff}{ring}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    restore(&ns, utf16).success();

    let secret = key.to_string();
    let edit = json!({"spec": {"escrow": {"recipients": [secret.expose_secret()]}}});
    let refusal = format!("{:?}", ns.try_patch(POLICY, "auth", edit).unwrap_err());
    assert!(refusal.contains("never the secret key") && !refusal.contains(secret.expose_secret()));
    let escrow = sealed(&ns);
    ns.edit("auth", json!({"escrow": {"recipients": [key.to_public().to_string()[..50]]}}));
    assert_says(&ns.because("auth", "Stalled", "InvalidSpec"), &["spec.escrow.recipients"]);
    assert_eq!(sealed(&ns), escrow);
}
