//! How other crates read a ring, a key and a spec. Each method gives the field of its name, which is where it is described.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use keywheel_api::{Algorithm, HmacEncoding, reason::Finding};
use keywheel_keys::Material;

use crate::{
    AdoptedEntry, Claims, FormerEntry, Gap, Identity, KeptEntry, Key, Origin, PutBack, Record, Retirement, Ring,
    Settings, UnixTime, ValidatedSpec, WorkloadRecord, planning::replica::Replica,
};

impl Ring {
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn created_at(&self) -> UnixTime {
        self.created_at
    }

    pub fn rotated_at(&self) -> UnixTime {
        self.rotated_at
    }

    pub fn changed_at(&self) -> Option<UnixTime> {
        self.changed_at
    }

    pub fn origin(&self) -> Origin {
        self.origin
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn current(&self) -> Option<&Key> {
        self.current.as_ref()
    }

    pub fn next(&self) -> Option<&Key> {
        self.next.as_ref()
    }

    pub fn new_names(&self) -> &[Key] {
        &self.new_names
    }

    pub fn retired(&self) -> &[Key] {
        &self.retired
    }

    pub fn expired(&self) -> &[Key] {
        &self.expired
    }

    pub fn former_kids(&self) -> &[(String, u64)] {
        &self.former_kids
    }

    pub fn replica(&self) -> Option<&Replica> {
        self.replica.as_ref()
    }

    pub fn templates(&self) -> &BTreeMap<String, String> {
        &self.templates
    }

    pub fn adopted(&self) -> &BTreeMap<String, AdoptedEntry> {
        &self.adopted
    }

    pub fn kept(&self) -> &BTreeMap<String, KeptEntry> {
        &self.kept
    }

    pub fn workloads(&self) -> &BTreeMap<String, WorkloadRecord> {
        &self.workloads
    }

    pub fn copies(&self) -> &BTreeSet<String> {
        &self.copies
    }

    pub fn replica_placeholders(&self) -> &BTreeMap<String, String> {
        &self.replica_placeholders
    }

    pub fn conflicts(&self) -> &BTreeMap<String, u64> {
        &self.conflicts
    }

    pub fn gaps(&self) -> &[Gap] {
        &self.gaps
    }

    pub fn former_entries(&self) -> &BTreeMap<String, FormerEntry> {
        &self.former_entries
    }

    pub fn put_back(&self) -> Option<&PutBack> {
        self.put_back.as_ref()
    }

    pub fn claims(&self) -> Option<&Claims> {
        self.claims.as_ref()
    }

    pub fn history(&self) -> &[Record] {
        &self.history
    }
}

impl Key {
    pub fn kid(&self) -> &str {
        &self.kid
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub fn material(&self) -> &Arc<Material> {
        &self.material
    }

    pub fn transit(&self) -> Option<&str> {
        self.transit.as_deref()
    }

    pub fn encoding(&self) -> HmacEncoding {
        self.encoding
    }

    pub fn certificate(&self) -> Option<&str> {
        self.certificate.as_deref()
    }

    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn imported(&self) -> bool {
        self.imported
    }

    pub fn created_at(&self) -> UnixTime {
        self.created_at
    }

    pub fn delivered_at(&self) -> Option<UnixTime> {
        self.delivered_at
    }

    pub fn activated_at(&self) -> Option<UnixTime> {
        self.activated_at
    }

    pub fn longest_ttl(&self) -> u32 {
        self.longest_ttl
    }

    pub fn retirement(&self) -> Option<Retirement> {
        self.retirement
    }

    pub fn waits_until(&self) -> Option<UnixTime> {
        self.waits_until
    }

    pub fn revoked_at(&self) -> Option<UnixTime> {
        self.revoked_at
    }
}

impl ValidatedSpec {
    pub fn settings(&self) -> Option<Settings> {
        self.settings
    }

    pub fn delay(&self) -> u32 {
        self.delay
    }

    pub fn transit_prefix(&self) -> &str {
        &self.transit_prefix
    }

    pub fn suspend(&self) -> bool {
        self.suspend
    }

    pub fn pin(&self) -> Option<&str> {
        self.pin.as_deref()
    }

    pub fn revoke(&self) -> &[(String, Option<UnixTime>)] {
        &self.revoke
    }

    pub fn revoke_all(&self) -> Option<&(String, Option<UnixTime>)> {
        self.revoke_all.as_ref()
    }

    pub fn is_replica(&self) -> bool {
        self.is_replica
    }

    pub fn imports(&self) -> bool {
        self.imports
    }

    pub fn follows(&self) -> bool {
        self.follows
    }

    pub fn request_id(&self) -> Option<&str> {
        self.request_id.as_deref()
    }

    pub fn requested_by(&self) -> Option<&str> {
        self.requested_by.as_deref()
    }

    pub fn templates(&self) -> &BTreeMap<String, String> {
        &self.templates
    }

    pub fn serves_keys(&self) -> bool {
        self.serves_keys
    }

    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }
}
