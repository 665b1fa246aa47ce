use keywheel_api::reason::Reason;
use keywheel_keys::SecretBytes;

use super::*;
use crate::is_earlier_form_of;

fn bytes(ring: &Value) -> SecretBytes {
    ring.to_string().as_str().into()
}

fn open(ring: &Value) -> Ring {
    Ring::from_json(bytes(ring).expose()).unwrap()
}

#[test]
fn a_ring_is_written_in_version_2_and_opens_as_it_was() {
    let mut ring = advance(Some(&new_ring()), &spec(json!({})), START + DAY);
    ring.note(Reason::KidDropped, "a test", START + DAY);
    assert_eq!(Ring::from_json(ring.to_json().expose()).unwrap(), ring);
    let stored = json!(ring);
    assert_eq!(stored["version"], 2);
    assert_eq!(stored["history"].as_array().unwrap().last().unwrap()["action"], "KidDropped");
}

#[test]
fn a_ring_of_version_1_opens_as_the_same_ring() {
    let ring = new_ring();
    let mut stored = json!(ring);
    stored["version"] = json!(1);
    assert_eq!(open(&stored), ring);
}

#[test]
fn a_record_that_is_marked_as_about_one_kid_opens_with_its_real_reason() {
    let mut stored = json!(new_ring());
    for (action, marked) in [
        (Reason::KeyStaged, Reason::KidStaged),
        (Reason::KeyRotated, Reason::KeyRenamed),
        (Reason::KeyPruned, Reason::KidDropped),
    ] {
        stored["history"] = json!([{"at": START, "action": action, "kidOnly": true}, {"at": START, "action": action}]);
        let ring = open(&stored);
        assert_eq!([ring.history[0].action, ring.history[1].action], [marked, action]);
        assert!(is_earlier_form_of(&bytes(&stored), &ring.to_json()));
    }
}

#[test]
fn an_earlier_form_has_the_same_ring_and_nothing_more() {
    let ring = new_ring();
    let mut earlier = json!(ring);
    earlier["version"] = json!(1);
    assert!(is_earlier_form_of(&bytes(&earlier), &ring.to_json()));
    for (field, value) in [("next", Value::Null), ("smuggled", json!("a key")), ("version", json!(3))] {
        let mut edited = earlier.clone();
        edited[field] = value;
        assert!(!is_earlier_form_of(&bytes(&edited), &ring.to_json()), "{field}");
    }
}

#[test]
fn only_a_higher_version_is_taken_for_a_later_release() {
    let mut stored = json!(new_ring());
    for (version, is_later, says) in [(0, false, "damaged"), (3, true, "upgrade keywheel")] {
        stored["version"] = json!(version);
        assert_eq!(Ring::is_from_later_release(bytes(&stored).expose()), is_later);
        assert!(Ring::from_json(bytes(&stored).expose()).unwrap_err().message.contains(says));
    }
}
