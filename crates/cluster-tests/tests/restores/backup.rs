//! Backing up, losing and restoring the objects of the policy `auth`.

use crate::*;

/// The kind and name of an object.
pub type Part = (&'static str, &'static str);

pub const SPEC: Part = (POLICY, "auth");
pub const RING: Part = ("Secret", "auth-keyring");
pub const SECRET: Part = ("Secret", "auth");

/// An object without what the API server gave it, so that it can be created in any namespace.
#[track_caller]
pub fn export(api: &Api, (kind, name): Part) -> Value {
    api.export(kind, name)
}

/// Creates an object, or overwrites the one that is there.
#[track_caller]
pub fn put(api: &Api, object: &Value) {
    if let Err(refusal) = api.try_create(object.clone()) {
        assert_eq!(refusal.code, 409, "{refusal:?}");
        api.replace(object.clone());
    }
}

/// The policy and both of its Secrets, with what they meant at the time.
pub struct Backup {
    objects: [(Part, Value); 3],
    /// A token of the key that was signing.
    pub token: String,
    pub signer: String,
    pub entries: Entries,
}

impl Backup {
    pub fn of(api: &Api) -> Self {
        api.ready("auth");
        let objects = [RING, SECRET, SPEC].map(|part| (part, export(api, part)));
        Self { objects, token: sign(api), signer: api.signer("auth"), entries: api.entries("auth") }
    }

    #[track_caller]
    pub fn restore(&self, api: &Api, parts: &[Part]) {
        for part in parts {
            put(api, &self.objects.iter().find(|(it, _)| it == part).unwrap().1);
        }
    }
}

/// Deletes the policy and both Secrets. The operator is stopped meanwhile, so that it rebuilds neither.
pub fn lose_everything(api: &Api, operator: &mut Operator) {
    while_stopped(operator, || [SPEC, RING, SECRET].iter().for_each(|(kind, name)| api.delete(kind, name)));
}

/// Makes changes that the operator finds all at once.
pub fn while_stopped(operator: &mut Operator, changes: impl FnOnce()) {
    operator.kill();
    changes();
    operator.restart();
}

/// Revokes a key and then takes the request out of the spec, as a GitOps tool would. Only the operator's own
/// records then know of it.
#[track_caller]
pub fn revoke_and_forget(api: &Api, kid: &str) {
    api.edit("auth", json!({"revoke": [{"kid": kid}]}));
    api.happened("auth", "KeyRevoked", kid);
    api.edit("auth", json!({"revoke": null}));
    api.ready("auth");
}

/// The stored ring, as JSON.
#[track_caller]
pub fn ring(api: &Api) -> Value {
    parse(&api.entries("auth-keyring")["keyring.json"])
}

pub fn store_ring(api: &Api, bytes: &str) {
    api.patch("Secret", "auth-keyring", data(&[("keyring.json", bytes)]));
}

#[track_caller]
pub fn ring_id(api: &Api) -> String {
    eventually("the ring's id", || Some(api.status("auth")["keyring"]["id"].as_str()?.into()))
}

/// Waits until the policy's Secret has just these entries.
#[track_caller]
pub fn await_entries(api: &Api, entries: &Entries) {
    wait_until("the Secret to be right", || api.secret("auth").as_ref() == Some(entries));
}

/// Checks that the operator, having looked again, finds nothing that needs a person.
#[track_caller]
pub fn assert_healthy(api: &Api) {
    api.seen("auth");
    assert_eq!(["Stalled", "Degraded"].map(|type_| api.condition("auth", type_)), [None, None]);
    api.ready("auth");
}
