//! An owner and a replica, with the test carrying each snapshot and each acknowledgement between them.

use keywheel_api::names::{annotation, label};
use keywheel_keys::{GeneratedKey, Material};

use super::*;
use crate::{
    Installation, OwnerView, Role,
    memory::write,
    resource::{Id, Kind},
};

/// One cluster. Its HMAC keys are the same in every run, so that the model check can tell equal states.
#[derive(Clone, Default)]
pub struct Region {
    name: &'static str,
    pub spec: Value,
    pub annotations: BTreeMap<String, String>,
    pub store: MemoryStore,
    /// The placeholder that the other region reads while this one is the owner.
    pub placeholder: Option<Object>,
    /// The ConfigMap of `spec.publish`, if that has an issuer.
    pub published: Option<Object>,
    pub view: OwnerView,
    /// The acknowledgement that has yet to be sent.
    pub answer: Option<String>,
    pub keys_made: u8,
}

fn placeholder_id() -> Id {
    Id::new(Kind::Secret, "other-region", "auth")
}

impl Region {
    pub fn owner(spec: Value) -> Self {
        Self::new("a", spec)
    }

    pub fn replica() -> Self {
        Self::new("b", json!({"replicaOf": {"namespace": "other-region", "name": "auth", "credentials": "owner"}}))
    }

    fn new(name: &'static str, spec: Value) -> Self {
        let mut placeholder = Object::new(&placeholder_id());
        let labels = [(label::POLICY, "auth"), (label::FROM, "home")];
        placeholder.metadata.labels = labels.map(|(key, value)| (key.into(), value.into())).into();
        Self { name, spec, placeholder: Some(placeholder.into_stored(at(0))), ..Self::default() }
    }

    /// It returns the last step, unless it `crashes` after its first write.
    pub fn reconcile(&mut self, now: Timestamp, crashes: bool) -> Option<Step> {
        let (name, namespace, annotations) = ("auth".into(), "home".into(), self.annotations.clone());
        let meta = Meta { name, namespace, annotations, ..Meta::default() };
        let mut observed = self.store.observe(Policy::new(meta, serde_json::from_value(self.spec.clone()).unwrap()));
        (observed.new_ring_id, observed.installation) = (self.name.into(), Installation::of_uid(self.name));
        match self.placeholder.clone() {
            _ if observed.policy.validated.is_replica() => observed.owner = self.view.clone(),
            Some(it) => {
                observed.outputs.others.push(Output::new(&observed.policy, placeholder_id(), Role::Replica, Some(it)))
            }
            None => {}
        }
        if observed.policy.validated.serves_keys() {
            let id = observed.policy.id.beside(Kind::ConfigMap, "auth-jwks");
            observed.outputs.others.push(Output::new(&observed.policy, id, Role::Published, self.published.clone()));
        }
        let mut generate = |kind: KeyKind| {
            if !kind.algorithm.is_hmac() {
                return kind.generate();
            }
            self.keys_made += 1;
            let suffix = format!("{}{}", self.name, self.keys_made);
            let material = Material::Hmac(format!("{suffix:-<43}").into());
            Ok(GeneratedKey { kind, material, is_sample: false, transit: None, suffix })
        };
        let mut reconciler = Reconciler::new(observed, now);
        while let Some(actions) = reconciler.next_actions(now) {
            for action in actions {
                let response = match action {
                    Action::WriteOutput(id, object) if id == placeholder_id() => {
                        Response::OutputWritten(id, write(&mut self.placeholder, object, now))
                    }
                    Action::WriteOutput(id, object) if id.kind == Kind::ConfigMap => {
                        Response::OutputWritten(id, write(&mut self.published, object, now))
                    }
                    action => self.store.apply(action, now, &mut generate),
                };
                if crashes && matches!(response, Response::RingStored(_) | Response::OutputWritten(..)) {
                    (self.view, self.answer) = Default::default();
                    return None;
                }
                reconciler.record(response);
            }
        }
        let step = reconciler.finish().result.unwrap();
        self.answer = step.acknowledgement.clone().or(self.answer.take());
        Some(step)
    }

    pub fn fetch(&mut self, owner: &Self) {
        self.view = OwnerView::of(&placeholder_id(), owner.placeholder.as_ref(), &self.view);
    }

    pub fn acknowledge(&mut self, owner: &mut Self, now: Timestamp) {
        let Some((answer, placeholder)) = self.answer.take().zip(owner.placeholder.as_mut()) else { return };
        if placeholder.metadata.annotation(annotation::ACKNOWLEDGED) != Some(&answer) {
            placeholder.metadata.set_annotation(annotation::ACKNOWLEDGED, Some(answer));
            *placeholder = placeholder.clone().into_stored(now);
        }
    }

    /// Lets it and its replica talk until neither has anything to add. Returns their last steps.
    pub fn settle(&mut self, replica: &mut Self, now: Timestamp) -> [Step; 2] {
        for _ in 0..6 {
            let own = self.reconcile(now, false).unwrap();
            let before = self.placeholder.clone();
            replica.fetch(self);
            let theirs = replica.reconcile(now, false).unwrap();
            replica.acknowledge(self, now);
            if self.placeholder == before {
                return [own, theirs];
            }
        }
        panic!("the owner and its replica never stop writing");
    }

    pub fn signer(&self) -> Option<String> {
        self.store.secret.as_ref()?.entry(entry::CURRENT_KID).as_ref().map(text_of)
    }

    pub fn kids(&self) -> Vec<String> {
        kids_of(self.store.secret.as_ref())
    }
}

pub fn kids_of(secret: Option<&Object>) -> Vec<String> {
    let jwks = secret.and_then(|secret| secret.entry(entry::JWKS)).unwrap_or_default();
    if jwks.expose().is_empty() { Vec::new() } else { kids_in(&jwks) }
}

/// An owner with this spec and its replica, which have settled at the start.
pub fn pair(spec: Value) -> (Region, Region) {
    let (mut owner, mut replica) = (Region::owner(spec), Region::replica());
    owner.settle(&mut replica, at(0));
    (owner, replica)
}

#[test]
fn a_replica_has_the_same_entries_as_its_owner_through_rotations_and_expiries() {
    let spec = json!({"ttl": "1h", "rotation": {"interval": "100m"}, "maxKeys": 3});
    let (mut owner, mut replica) = pair(spec);
    let (mut now, mut signers) = (at(0), std::collections::BTreeSet::new());
    while now < at(DAY) {
        let [step, _] = owner.settle(&mut replica, now);
        let entries = |region: &Region| region.store.secret.as_ref().unwrap().entries();
        assert!(entries(&owner) == entries(&replica), "{now}");
        assert_eq!((step.findings, step.holders), (vec![], vec![]));
        signers.insert(owner.signer());
        now = step.upcoming.wake.unwrap().timestamp();
    }
    assert!(signers.len() > 5);
}

#[test]
fn the_owner_waits_for_a_replicas_second_slot_and_the_replica_says_when_a_live_key_has_none() {
    let (mut owner, mut replica) = pair(json!({}));
    replica.spec["secret"] = json!({"templates": {"KEYS": "{{ current.key }} {{ secondary.key }}"}});
    owner.settle(&mut replica, at(0));
    let is_short = |step: Step| step.findings.iter().any(|finding| finding.reason == Reason::TooFewSlots);
    for (hour, expected) in [(1, [false, false]), (2, [true, false])] {
        owner.spec = json!({"rotation": {"trigger": hour.to_string()}});
        assert_eq!(owner.settle(&mut replica, at(hour * HOUR)).map(is_short), expected);
    }
    assert_eq!(replica.kids().len(), 3);
    owner.annotations.insert(annotation::FORCE_ROTATE.into(), "1".into());
    assert_eq!(owner.settle(&mut replica, at(3 * HOUR)).map(is_short), [false, true]);
}

#[test]
fn the_owner_waits_for_a_replicas_pod_that_has_one_key_and_the_replica_names_it() {
    let (mut owner, mut replica) = pair(json!({}));
    let variable = json!({"valueFrom": {"secretKeyRef": {"name": "auth", "key": "current.key"}}});
    let pod = json!({"metadata": {"name": "app", "namespace": "home"}, "spec": {"containers": [{"env": [variable]}]}});
    replica.store.pods.push(Arc::new(serde_json::from_value(pod).unwrap()));
    owner.settle(&mut replica, at(0));
    let first = owner.signer();
    owner.spec = json!({"rotation": {"trigger": "1"}});
    let [own, theirs] = owner.settle(&mut replica, at(HOUR)).map(|step| step.findings[0].message.clone());
    assert!(own.contains("other-region/auth"), "{own}");
    assert!(theirs.contains("home/app, which reads current.key"), "{theirs}");
    assert_eq!(owner.signer(), first);

    replica.annotations.insert(annotation::SIGNS_ONLY.into(), "true".into());
    owner.settle(&mut replica, at(2 * HOUR));
    assert_ne!(replica.signer(), first);
}

#[test]
fn a_replicas_bare_keys_stop_the_owners_change_of_family_and_its_empty_key_set_stalls_it() {
    let (mut owner, mut replica) = pair(json!({}));
    replica.spec["secret"] = json!({"templates": {"KEYS": "{{ keys | map(attribute='key') | join(' ') }}"}});
    let pod = json!({
        "metadata": {"namespace": "home"},
        "spec": {"containers": [{"volumeMounts": [{"name": "keys"}]}], "volumes": [{"name": "keys", "secret": {"secretName": "auth"}}]},
    });
    replica.store.pods.push(Arc::new(serde_json::from_value(pod).unwrap()));
    replica.spec["share"] = json!({"publicKeys": ["*"]});
    let reasons = |step: Step| step.findings.iter().map(|finding| finding.reason).collect::<Vec<_>>();
    assert_eq!(owner.settle(&mut replica, at(0)).map(reasons), [vec![], vec![Reason::InvalidSpec]]);

    let first = owner.signer();
    owner.spec["algorithm"] = json!("ES256");
    owner.settle(&mut replica, at(HOUR));
    assert_eq!(owner.settle(&mut replica, at(2 * HOUR)).map(reasons), [[Reason::TooFewSlots]; 2]);
    let listed = replica.store.secret.as_ref().unwrap().entry("KEYS").unwrap();
    assert!(owner.signer() == first && !String::from_utf8_lossy(listed.expose()).contains("KEY-----"));
}

#[test]
fn a_replica_signs_under_each_new_kid_that_flushes_its_owners_verifiers() {
    let (mut owner, mut replica) = pair(json!({"algorithm": "EdDSA", "publish": {"flushCaches": true}, "ttl": "1h"}));
    owner.spec["rotation"] = json!({"interval": "5h"});
    let mut now = at(0);
    while now < at(DAY) {
        let [step, theirs] = owner.settle(&mut replica, now);
        assert_eq!((owner.signer(), owner.kids()), (replica.signer(), replica.kids()), "{now}");
        assert_eq!(theirs.findings, []);
        now = step.upcoming.wake.unwrap().timestamp();
    }
    let ring = replica.reconcile(now, false).unwrap().state.unwrap().ring;
    assert!(ring.history().iter().filter(|record| record.action == Reason::KeyRenamed).count() > 2);
}

#[test]
fn a_strangers_key_in_a_replicas_config_map_brings_one_flush() {
    let (mut owner, mut replica) = pair(json!({"algorithm": "EdDSA", "rotation": {"interval": "30d"}}));
    replica.spec["publish"] = json!({"issuer": "https://eu.example.com"});
    owner.settle(&mut replica, at(HOUR));
    let (known, mut published) = (replica.kids(), replica.published.clone().unwrap());
    let mut jwks: Value = serde_json::from_slice(published.entry(entry::JWKS).unwrap().expose()).unwrap();
    jwks["keys"][1]["kid"] = json!("stranger");
    published.set_entry(entry::JWKS, &jwks.to_string().into());
    replica.published = Some(published.into_stored(at(2 * HOUR)));

    for hour in 2..8 {
        owner.settle(&mut replica, at(hour * HOUR));
    }
    assert!(!kids_of(replica.published.as_ref()).contains(&"stranger".into()));
    assert!(!known.contains(&replica.signer().unwrap()), "a verifier meets no new kid, so it keeps the stranger's key");

    // A rotation ends the flush, and the replica's standing report must not start another.
    owner.spec["rotation"]["trigger"] = json!("now");
    let steps = (8..14).map(|hour| owner.settle(&mut replica, at(hour * HOUR)));
    let [step, _] = steps.collect::<Vec<_>>().pop().unwrap();
    let history = step.state.unwrap().ring.into_history();
    let count = |action| history.iter().filter(|record| record.action == action).count();
    assert_eq!([Reason::KidStaged, Reason::KeyRotated].map(count), [1, 1]);
}

#[test]
fn an_owner_that_is_restored_from_a_backup_takes_no_key_from_its_replica_and_revives_none() {
    let (mut owner, mut replica) = pair(json!({}));
    let (backup, revoked) = (owner.clone(), owner.signer().unwrap());
    for hour in 1..3 {
        owner.spec = json!({"revoke": [{"kid": revoked}], "rotation": {"trigger": hour.to_string()}});
        owner.settle(&mut replica, at(hour * HOUR));
    }
    let newer = replica.signer().unwrap();
    owner = backup;
    let steps = owner.settle(&mut replica, at(3 * HOUR));
    assert!(replica.signer() == Some(newer) && !replica.kids().contains(&revoked));
    assert!(steps.iter().all(|step| step.findings.iter().any(|it| it.reason == Reason::ReplicaDiverged)));
}

#[test]
fn a_snapshot_that_is_out_of_bounds_is_refused_without_being_quoted() {
    let (owner, _) = pair(json!({}));
    let good: Value =
        serde_json::from_slice(owner.placeholder.unwrap().entry(entry::SNAPSHOT).unwrap().expose()).unwrap();
    assert!(Ring::from_snapshot(good.to_string().as_bytes()).is_ok());
    let revocations = vec![json!({"kid": "a", "at": at(0)}); 5000];
    for (field, value, says) in [
        ("version", json!(99), "later release"),
        ("identity", Value::Null, "no id"),
        ("revocations", json!(revocations), "too many"),
        ("revocations", json!([{"kid": "a".repeat(129), "at": at(0)}]), "too long"),
        ("next", good["current"].clone(), "not a key ring"),
    ] {
        let mut bad = good.clone();
        bad[field] = value;
        let why = Ring::from_snapshot(bad.to_string().as_bytes()).unwrap_err();
        assert!(why.contains(says), "{field}: {why}");
    }
}

#[test]
fn a_replicas_summary_has_the_owners_propagation_delay() {
    let (mut owner, mut replica) = (Region::owner(json!({"propagationDelay": "1h"})), Region::replica());
    let delay = |step: Step| Summary::of(&step.state.unwrap().ring).owners_propagation_delay();
    assert_eq!(owner.settle(&mut replica, at(0)).map(delay), [None, Some(3600)]);
}

#[test]
fn a_snapshot_in_the_first_format_stays_as_it_is_until_the_keys_change() {
    let (mut owner, mut replica) = pair(json!({}));
    let snapshot = |owner: &Region| text_of(&owner.placeholder.as_ref().unwrap().entry(entry::SNAPSHOT).unwrap());
    let earlier = snapshot(&owner).replace(r#"{"version":2"#, r#"{"version":1"#);
    assert_ne!(earlier, snapshot(&owner));
    owner.placeholder.as_mut().unwrap().set_entry(entry::SNAPSHOT, &earlier.as_str().into());

    owner.settle(&mut replica, at(0));
    assert_eq!((snapshot(&owner), replica.kids()), (earlier, owner.kids()));

    owner.annotations.insert(annotation::FORCE_ROTATE.into(), "now".into());
    owner.settle(&mut replica, at(0));
    assert!(snapshot(&owner).starts_with(r#"{"version":2"#));
}
