//! Renders a key ring into the entries of its outputs. The same ring always gives the same bytes.

mod adopted;
mod capacity;
mod context;
mod cost;
mod filters;
mod panics;
mod probe;
mod slots;
mod template;

use std::collections::BTreeMap;

use keywheel_api::{names::entry, reason::Finding};
use keywheel_keys::{Jwk, Jwks, KeyError, SecretBytes};
use keywheel_ring::{Key, Ring, Summary, damaged};
use serde::Serialize;

pub(crate) use capacity::{Capacity, shows_bare_keys};
pub use panics::abort_on_other_panics;
pub use slots::entry_slots;
pub(crate) use slots::{has_fixed_slots, shows_private_key, template_slots};
pub use template::Templates;
pub(crate) use template::uses_certificates;

pub type Entries = BTreeMap<String, SecretBytes>;

#[derive(Clone, Debug)]
pub struct Rendered {
    /// The entries of the Secret that pods mount.
    pub entries: Entries,
    pub public: PublicJwks,
    /// The value of the annotation `keywheel.dev/keys`.
    pub summary: String,
    /// One finding for each template that fails on these keys. Its entry is left out instead of keeping its old value,
    /// which could contain a key that is no longer accepted.
    pub failures: Vec<Finding>,
}

/// A key set that anyone may read. It can be made only from [`keywheel_keys::PublicKey`]s, which hold nothing secret.
#[derive(Clone, Debug)]
pub struct PublicJwks(Entries);

impl PublicJwks {
    fn of(ring: &Ring) -> Self {
        let public =
            |(_, key): (_, &Key)| Some(Jwk::public(key.material().public()?).named(key.kid(), key.algorithm()));
        Self(Entries::from([(entry::JWKS.into(), json(&Jwks { keys: ring.accepted().filter_map(public).collect() }))]))
    }

    pub fn entries(&self) -> &Entries {
        &self.0
    }
}

pub fn render(ring: &Ring) -> Result<Rendered, Finding> {
    let mut entries = standard_entries(ring).map_err(|why| damaged("a key in the key ring", why))?;
    let mut failures = Vec::new();
    let mut templates = Templates::new(ring);
    for (name, text) in ring.templates() {
        match templates.render(name, text) {
            Ok(bytes) => drop(entries.insert(name.clone(), bytes)),
            Err(failure) => failures.push(failure),
        }
    }
    Ok(Rendered { entries, public: PublicJwks::of(ring), summary: Summary::of(ring).to_json(), failures })
}

fn standard_entries(ring: &Ring) -> Result<Entries, KeyError> {
    let mut entries = Entries::new();
    let mut put = |name: &str, bytes: SecretBytes| entries.insert(name.into(), bytes);
    put(entry::JWKS, json(&jwks(ring)));
    put(entry::TTL, ring.settings().ttl.to_string().into());
    for (name, entry) in ring.adopted() {
        if let Some(bytes) = adopted::render(ring, name, entry)? {
            put(name, bytes);
        }
    }
    let Some(current) = ring.current() else { return Ok(entries) };
    let secondary = ring.secondary().map_or(current, |(_, key)| key);
    if let Some(name) = current.transit() {
        put(entry::CURRENT_TRANSIT, name.into());
    } else {
        put(entry::CURRENT_JWK, json(&signing_jwk(current)));
        put(entry::CURRENT_KEY, current.signing_text()?);
    }
    put(entry::CURRENT_KID, current.kid().into());
    put(entry::ALGORITHM, current.algorithm().to_string().into());
    if !current.algorithm().is_hmac() {
        put(entry::CURRENT_PUB, current.verifying_text()?);
    }
    if ring.settings().is_two_key() {
        put(entry::SECONDARY_KEY, secondary.verifying_text()?);
        put(entry::SECONDARY_KID, secondary.kid().into());
    }
    Ok(entries)
}

fn jwks(ring: &Ring) -> Jwks {
    Jwks { keys: ring.accepted_keys().map(verifying_jwk).collect() }
}

fn signing_jwk(key: &Key) -> Jwk {
    Jwk::signing(key.material()).named(key.kid(), key.algorithm())
}

fn verifying_jwk(key: &Key) -> Jwk {
    Jwk::verifying(key.material()).named(key.kid(), key.algorithm())
}

fn json(value: &impl Serialize) -> SecretBytes {
    serde_json::to_vec(value).expect("a JWK has only strings in it").into()
}
