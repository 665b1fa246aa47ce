//! Builds the variables that a template can use, from a key ring.

use std::{collections::BTreeMap, sync::Arc};

use keywheel_api::{Family, KeyState, PrivateKeys};
use keywheel_keys::{KeyError, SecretBytes};
use keywheel_ring::{Key, Ring, UnixTime};
use minijinja::{
    Value,
    value::{Enumerator, Object, Serde},
};

use super::{filters::BinaryKey, jwks, signing_jwk, verifying_jwk};

pub const KEY_NAMES: [&str; 4] = ["current", "next", "previous", "secondary"];
pub const OTHER_NAMES: [&str; 6] = ["keys", "jwks", "algorithm", "ttl", "retention", "propagationDelay"];
pub const KEY_FIELDS: [&str; 11] =
    ["kid", "key", "pub", "jwk", "algorithm", "state", "serial", "createdAt", "activatedAt", "retiredAt", "expiresAt"];
/// These are left out when a whole key is printed, so that `{{ current | tojson }}` gives what it always has.
pub const FIELDS_BY_NAME: [&str; 4] = ["pkcs1", "sec1", "cert", "transit"];

/// `is_listed` says which of the accepted keys are in `keys`.
pub fn context(ring: &Ring, is_listed: fn(&Key) -> bool) -> Value {
    let view = |(state, key): (KeyState, &Key)| {
        let (retired_at, expires_at) = (key.retired_at(ring.settings()), ring.deadline(state, key));
        let may_be_private = state == KeyState::Current || ring.settings().private_keys == PrivateKeys::All;
        let is_private = may_be_private && key.material().can_sign();
        Value::from_object(KeyView { key: key.clone(), state, is_private, retired_at, expires_at })
    };
    let mut names: BTreeMap<&str, Value> = BTreeMap::from([
        ("keys", ring.accepted().filter(|(_, key)| is_listed(key)).map(view).collect()),
        ("jwks", Serde(jwks(ring)).into()),
        ("ttl", ring.settings().ttl.into()),
        ("retention", ring.settings().retention.into()),
        ("propagationDelay", ring.settings().propagation_delay.into()),
    ]);
    if let Some(current) = ring.current() {
        // `next` and `previous`, like `secondary`, are HMAC keys only if the Current key is one, and the other way
        // round. An app could otherwise take a public key for its HMAC secret. With no such key, the name stands for
        // the Current key.
        let first = |wanted| {
            let fits =
                |key: &Key| key.algorithm().is_hmac() == current.algorithm().is_hmac() && !ring.is_current_key(key);
            ring.accepted().find(|(state, key)| *state == wanted && fits(key))
        };
        let slots = [None, first(KeyState::Next), first(KeyState::Retired), ring.secondary()];
        names.extend(KEY_NAMES.into_iter().zip(slots.map(|key| view(key.unwrap_or((KeyState::Current, current))))));
        names.insert("algorithm", current.algorithm().to_string().into());
    }
    Value::from_pairs(names)
}

/// One key, as a template sees it.
#[derive(Debug)]
struct KeyView {
    key: Key,
    state: KeyState,
    /// It shows its private half. Unless the policy asks for more, only the Current key does, so that a leak from a pod
    /// does not reveal the Next key.
    is_private: bool,
    retired_at: Option<UnixTime>,
    expires_at: Option<UnixTime>,
}

impl Object for KeyView {
    fn get_value(self: &Arc<Self>, field: &Value) -> Option<Value> {
        let (key, signs) = (&self.key, self.is_private);
        let time = |at: Option<UnixTime>| Some(at.map(|at| at.to_string()).into());
        // A key that cannot be encoded is undefined, so a template that prints it fails.
        let text = |bytes: Result<SecretBytes, KeyError>| {
            let bytes = bytes.ok()?;
            let text = std::str::from_utf8(bytes.expose()).map(Value::from);
            Some(text.unwrap_or_else(|_| Value::from_object(BinaryKey(bytes.clone()))))
        };
        match field.as_str()? {
            "kid" => Some(key.kid().into()),
            "key" if signs => text(key.signing_text()),
            "key" => text(key.verifying_text()),
            "pub" if !key.algorithm().is_hmac() => text(key.verifying_text()),
            "pkcs1" if key.algorithm().is_rsa() => text(key.material().traditional_text(signs)),
            "sec1" if matches!(key.algorithm().family(), Family::P256 | Family::P384) => {
                text(key.material().traditional_text(signs))
            }
            "cert" => key.certificate().map(str::to_owned).map(Value::from),
            "transit" => Some(key.transit().unwrap_or_default().into()),
            "jwk" => Some(Serde(if signs { signing_jwk(key) } else { verifying_jwk(key) }).into()),
            "algorithm" => Some(key.algorithm().to_string().into()),
            "state" => Some(self.state.to_string().into()),
            "serial" => Some(key.serial().into()),
            "createdAt" => time(Some(key.created_at())),
            "activatedAt" => time(key.activated_at()),
            "retiredAt" => time(self.retired_at),
            "expiresAt" => time(self.expires_at),
            _ => None,
        }
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        let present = KEY_FIELDS.into_iter().filter(|field| *field != "pub" || !self.key.algorithm().is_hmac());
        Enumerator::Values(present.map(Value::from).collect())
    }
}
