use keywheel_api::{KeyState, reason::Reason};

use super::*;

#[test]
fn a_plan_with_nothing_due_changes_nothing_and_wakes_for_the_rotation() {
    let ring = new_ring();
    let planned = plan_once(Some(&ring), &spec(json!({})), &delivered(), START + HOUR);
    assert_eq!((planned.ring, planned.records), (Some(ring), vec![]));
    assert_eq!(planned.upcoming.wake, Some(START + DAY));
}

#[test]
fn a_rotation_promotes_the_next_key_and_keeps_the_old_one_for_the_delay_and_the_retention() {
    let (first, spec) = (new_ring(), spec(json!({})));
    let [old, next] = signers(&first);
    let rotated = advance(Some(&first), &spec, START + DAY);
    assert_eq!(signers(&rotated)[0], next);

    // Retention starts on the whole second after the delivery.
    let deadline = START + DAY + 1 + DELAY + 2 * HOUR;
    let state_at = |now| advance(Some(&rotated), &spec, now).find(old).map(|(state, _)| state);
    assert_eq!(state_at(UnixTime(deadline.0 - 1)), Some(KeyState::Retired));
    assert_eq!(state_at(deadline), Some(KeyState::Expired));
}

#[test]
fn no_key_signs_while_an_output_lacks_it() {
    let ring = new_ring();
    let mut delivery = delivered();
    delivery.mark_all_missing(&ring);
    let planned = plan_once(Some(&ring), &spec(json!({})), &delivery, START + DAY);
    assert_eq!(signers(&planned.ring.unwrap()), signers(&ring));
}

#[test]
fn a_suspended_policy_does_not_rotate() {
    let ring = new_ring();
    let later = advance(Some(&ring), &spec(json!({"suspend": true})), START + 2 * DAY);
    assert_eq!(signers(&later), signers(&ring));
}

#[test]
fn a_revoked_signer_is_destroyed_at_once_and_replaced() {
    let ring = new_ring();
    let [leaked, next] = signers(&ring);
    let planned = plan_once(Some(&ring), &spec(json!({"revoke": [{"kid": leaked}]})), &delivered(), START + HOUR);
    assert!(planned.records.iter().any(|record| record.action == Reason::KeyRevoked));
    let after = planned.ring.unwrap();
    assert_eq!((signers(&after)[0], after.find(leaked)), (next, None));
    assert_eq!(after.revoked_at(leaked), Some(START + HOUR));
}
