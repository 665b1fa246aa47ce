//! The steps that every verifier goes through.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::json;

use super::caller::Caller;
use super::issuer::{Issuer, POLICY};
use super::{Answer, Verifier};

/// The replacements that make a recipe's policy quick enough for a test.
pub const SHORT_DURATIONS: [(&str, &str); 2] =
    [("ttl: 1h", "ttl: 5s"), ("propagationDelay: 10m", "propagationDelay: 3s")];
const PROPAGATION_DELAY: Duration = Duration::from_secs(3);

/// Takes a verifier through two rotations, the expiry of both old keys and the revocation of the Current key, and then
/// through a control. The policy must have [`SHORT_DURATIONS`].
pub fn rotate_expire_and_revoke(program: &str, issuer: &Issuer, verifier: &mut dyn Verifier) {
    let mut traffic = Caller::start(issuer, verifier);

    let first = rotate(&mut traffic);
    // The gap keeps the expiries apart. Otherwise the fetch that the first one brings about would deal with both.
    let rotated_at = Instant::now();
    traffic.until("a gap between the rotations", |_| rotated_at.elapsed() > 2 * PROPAGATION_DELAY);
    let second = rotate(&mut traffic);
    let signer = traffic.signer.clone();
    let [first, second] = [first, second].map(|kid| traffic.await_flush(&kid));
    assert!(traffic.signer.modulus == signer.modulus, "it took a rotation to flush the expired keys");

    let Revocation { kid, successor } = revoke_signer(&mut traffic);
    let revoked = traffic.await_flush(&kid);
    assert!(traffic.signer.modulus == successor, "it took a further rotation to flush the revoked key");
    assert_ne!(traffic.forge(&signer), Answer::Accepted, "the revoked key is still accepted under its first kid");

    let unflushed = keep_a_revoked_key_without_flushing(&mut traffic);
    assert!(traffic.older_tokens > 0);
    println!(
        "{program} accepted {} new and {} older tokens. With a propagationDelay of {PROPAGATION_DELAY:?}, it refused the \
         expired keys {first:.1?} and {second:.1?} after their removal, and the revoked key after {revoked:.1?}. With \
         flushCaches: false, it still accepted a revoked key after {unflushed:.1?}.",
        traffic.new_tokens, traffic.older_tokens,
    );
}

/// The control, which shows that the new kid is what clears the verifier's cache. Returns how long it watched.
fn keep_a_revoked_key_without_flushing(traffic: &mut Caller) -> Duration {
    traffic.issuer.ns.edit(POLICY, json!({"publish": {"flushCaches": false}}));
    let key = traffic.signer.clone();
    let Revocation { kid, successor } = revoke_signer(traffic);
    traffic.until("three times propagationDelay to pass after the removal", |traffic| {
        traffic.signer.modulus == successor && traffic.removed_for(&kid) > Some(3 * PROPAGATION_DELAY)
    });
    assert_eq!(traffic.forge(&key), Answer::Accepted, "the verifier dropped the revoked key by itself");
    traffic.removed_for(&kid).unwrap()
}

/// Rotates once, and returns the kid of the saved copy of the key that retired.
fn rotate(traffic: &mut Caller) -> String {
    let (kid, before) = (traffic.save_signer(), traffic.signer.modulus.clone());
    traffic.issuer.ns.keywheel(&["rotate", POLICY]).success();
    traffic.until("a rotation", |traffic| traffic.signer.modulus != before);
    kid
}

pub struct Revocation {
    /// The kid of the saved copy of the revoked key.
    pub kid: String,
    /// The modulus of the Next key, which takes over at once.
    pub successor: String,
}

/// Revokes the Current key of a policy that has no Retired key.
pub fn revoke_signer(traffic: &mut Caller) -> Revocation {
    let mut others: BTreeSet<_> = traffic.issuer.published().into_values().collect();
    others.remove(&traffic.signer.modulus);
    assert_eq!(others.len(), 1, "only the Current and the Next key should be served");

    let kid = traffic.save_signer();
    traffic.write_off_signer();
    traffic.issuer.ns.keywheel(&["revoke", POLICY, "--yes", "--", &kid]).success();
    Revocation { kid, successor: others.pop_first().unwrap() }
}
