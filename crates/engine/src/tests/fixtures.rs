//! What a release has stored must open in every later one. The files are never regenerated; their keys guard nothing.

use super::*;
use crate::render::Entries;

const RING_V1: &str = include_str!("../../../../tests/fixtures/keyring-v1.json");
const SECRET_V1: &str = include_str!("../../../../tests/fixtures/secret-v1.json");
const RING_V2: &str = include_str!("../../../../tests/fixtures/keyring-v2.json");
const SECRET_V2: &str = include_str!("../../../../tests/fixtures/secret-v2.json");
const IN_TRANSIT: (&str, &str) = (
    include_str!("../../../../tests/fixtures/keyring-v2-transit.json"),
    include_str!("../../../../tests/fixtures/secret-v2-transit.json"),
);
const REPLICA: (&str, &str) = (
    include_str!("../../../../tests/fixtures/keyring-v2-replica.json"),
    include_str!("../../../../tests/fixtures/secret-v2-replica.json"),
);

#[test]
fn each_version_opens_whole_renders_the_same_bytes_and_is_rebuilt_from_its_secret() {
    for (ring, secret) in [(RING_V1, SECRET_V1), (RING_V2, SECRET_V2), IN_TRANSIT, REPLICA] {
        let secret = serde_json::from_str(secret).unwrap();
        assert_opens_whole(ring, &secret);
        assert_is_rebuilt(&Ring::from_json(ring.as_bytes()).unwrap(), &secret);
    }
}

fn assert_opens_whole(text: &str, secret: &Value) {
    let ring = Ring::from_json(text.as_bytes()).unwrap();
    let stored: Value = serde_json::from_slice(ring.to_json().expose()).unwrap();
    let mut expected: Value = serde_json::from_str(text).unwrap();
    expected["version"] = json!(2);
    for record in expected["history"].as_array_mut().unwrap() {
        if record.as_object_mut().unwrap().remove("kidOnly").is_some() {
            let real = json!({"KeyStaged": "KidStaged", "KeyRotated": "KeyRenamed", "KeyPruned": "KidDropped"});
            record["action"] = real[record["action"].as_str().unwrap()].clone();
        }
    }
    assert_eq!(stored, expected);

    let rendered = State::of(ring).unwrap().rendered;
    let text =
        rendered.entries.iter().map(|(name, bytes)| (name.clone(), json!(str::from_utf8(bytes.expose()).unwrap())));
    assert_eq!(Value::Object(text.collect()), secret["entries"]);
    assert_eq!(rendered.summary, secret["summary"]);
}

fn entries_of(secret: &Value) -> Entries {
    let entries = secret["entries"].as_object().unwrap().iter();
    entries.map(|(name, text)| (name.clone(), text.as_str().unwrap().into())).collect()
}

fn assert_is_rebuilt(ring: &Ring, secret: &Value) {
    let summary = Summary::from_json(secret["summary"].as_str().unwrap()).unwrap();
    let rebuilt = recover(summary, &entries_of(secret), None, *ring.settings(), ring.rotated_at()).unwrap();
    assert_eq!(rebuilt.current().unwrap().material(), ring.current().unwrap().material());
    assert_eq!((rebuilt.transit_names(), rebuilt.replica()), (ring.transit_names(), ring.replica()));
    for key in ring.retired() {
        assert_eq!(rebuilt.find(key.kid()).unwrap().1.expires_at(ring.settings()), key.expires_at(ring.settings()));
    }
}

#[test]
fn a_damaged_or_newer_ring_is_refused_without_quoting_it() {
    let ring: Value = serde_json::from_str(RING_V1).unwrap();
    let secret = ring["current"]["jwk"]["d"].clone();
    for (pointer, value, says) in [
        ("/version", json!(3), "upgrade keywheel"),
        ("/revision", secret.clone(), "damaged"),
        ("/terms/cleanupInterval", json!(0), "damaged"),
        ("/current/algorithm", json!("HS256"), "damaged"),
        ("/next/kid", ring["current"]["kid"].clone(), "damaged"),
        ("/retired/0/retirement", Value::Null, "damaged"),
    ] {
        let mut damaged = ring.clone();
        *damaged.pointer_mut(pointer).unwrap() = value;
        let message = Ring::from_json(damaged.to_string().as_bytes()).unwrap_err().message;
        assert!(message.contains(says) && !message.contains(secret.as_str().unwrap()), "{pointer}: {message}");
    }
}
