//! The replica's side: its credentials, what it has read from the owner, and what to answer.

use std::sync::Arc;

use keywheel_api::{
    Duration,
    names::{self, annotation, condition, entry, label},
    reason::{Finding, Reason, clip},
    validate::messages,
};
use keywheel_keys::{SecretBytes, decode_text, digest};
use keywheel_ring::{Delivery, Ring, ValidatedSpec};

use super::acknowledgement::Acknowledgement;
use crate::{
    Observed, Step, grant_command, may_hold_any_key,
    output::consents,
    reporting::holders::MAX_PODS_OF_A_HOLDER,
    resource::{Id, Kind, Object, Policy},
};

/// No entry of the credentials needs more.
const MAX_CREDENTIAL_BYTES: usize = 256 * 1024;

/// A longer id was not written by an operator.
const MAX_INSTALLATION_LENGTH: usize = 64;

/// How to reach a placeholder in the owner's cluster.
#[derive(Clone, PartialEq)]
pub struct Credentials {
    pub placeholder: Id,
    pub server: String,
    /// In PEM. If it is empty, the system's certificate authorities are trusted.
    pub authorities: String,
    pub token: SecretBytes,
}

/// What the caller knows of the owner.
#[derive(Clone, Default)]
pub struct OwnerView {
    /// It is absent while the placeholder cannot be read.
    pub snapshot: Option<Arc<OwnerSnapshot>>,
    /// The acknowledgement that is on the placeholder.
    pub acknowledged: Option<String>,
    /// Why the placeholder cannot be read or answered.
    pub failure: Option<Finding>,
}

pub struct OwnerSnapshot {
    ring: Ring,
    digest: String,
}

impl Credentials {
    /// The Secret that has the credentials, if the policy is a replica.
    pub fn id(policy: &Policy) -> Option<Id> {
        Some(policy.id.beside(Kind::Secret, &policy.spec.replica_of.as_ref()?.credentials))
    }

    /// Reads the credentials from `secret`. Returns `None` if the policy is not a replica. No error quotes an entry.
    pub fn read(policy: &Policy, secret: Option<Object>) -> Option<Result<Self, Finding>> {
        let (owner, id) = (policy.spec.replica_of.as_ref()?, Self::id(policy)?);
        let refused = |why: String| Reason::OwnerUnreachable.because(format!("spec.replicaOf.credentials: {id} {why}"));
        let Some(secret) = secret.filter(|secret| consents(policy, secret)) else {
            let fix = format!("once it exists, have its owner run: {}", grant_command(policy, &id));
            return Some(Err(refused(format!("does not exist, or is not this policy's to read; {fix}"))));
        };
        let text = |name: &str| match secret.entry(name).unwrap_or_default() {
            bytes if bytes.expose().len() > MAX_CREDENTIAL_BYTES => Err(refused(format!("has over 256 KiB in {name}"))),
            bytes => Ok(decode_text(bytes.expose()).trim().to_owned()),
        };
        let required = |name: &str| {
            let missing = || refused(format!("has no {name}; it needs the entries server, ca.crt and token"));
            Some(text(name)?).filter(|text| !text.is_empty()).ok_or_else(missing)
        };
        let placeholder = Id::new(Kind::Secret, &owner.namespace, &owner.name);
        let read = || {
            let (server, token) = (required("server")?, required("token")?.into_bytes().into());
            Ok(Self { placeholder, server, authorities: text("ca.crt")?, token })
        };
        Some(read())
    }
}

impl OwnerView {
    pub fn failed(failure: Finding) -> Self {
        Self { failure: Some(failure), ..Self::default() }
    }

    /// The installation that wrote the acknowledgement on the placeholder, if that has one.
    pub fn acknowledger(&self) -> Option<String> {
        Some(clip(&Acknowledgement::parse(self.acknowledged.as_ref()?)?.by, MAX_INSTALLATION_LENGTH))
    }

    /// Whether `answer` may take the place of the acknowledgement on the placeholder. Another installation may have claimed
    /// the placeholder since the answer was worked out.
    pub fn may_be_answered_with(&self, answer: &str) -> bool {
        let Some((theirs, own)) = self.acknowledger().zip(Acknowledgement::parse(answer)) else { return true };
        theirs == own.by || Some(theirs) == own.replaces
    }

    /// What `placeholder` shows. `before` is the last view, whose snapshot is not parsed again.
    pub fn of(id: &Id, placeholder: Option<&Object>, before: &Self) -> Self {
        let unusable =
            |why: String| Self::failed(Reason::OwnerUnreachable.because(format!("in the owner's cluster, {id} {why}")));
        let labels = format!("labelled {} and {}", label::POLICY, label::FROM);
        let Some(placeholder) = placeholder else {
            return unusable(format!("does not exist; create it there, {labels}"));
        };
        let snapshot = placeholder.metadata.policy().and_then(|_| placeholder.entry(entry::SNAPSHOT));
        let Some(bytes) = snapshot else {
            return unusable(format!(
                "gets no key ring; see that it is {labels}, that the owner lists it in spec.share.replicas, and that the \
                 owner is not a replica itself"
            ));
        };
        let digest = digest([bytes.expose()]);
        let snapshot = match before.snapshot.clone().filter(|known| known.digest == digest) {
            Some(known) => known,
            None => match Ring::from_snapshot(bytes.expose()) {
                Ok(ring) => Arc::new(OwnerSnapshot { ring, digest }),
                Err(why) => return unusable(format!("has a {} that cannot be used: {why}", entry::SNAPSHOT)),
            },
        };
        let acknowledged = placeholder.metadata.annotation(annotation::ACKNOWLEDGED).map(Into::into);
        Self { snapshot: Some(snapshot), acknowledged, failure: None }
    }
}

impl Observed {
    pub(crate) fn owner_ring(&self) -> Option<&Ring> {
        self.owner.snapshot.as_ref().map(|snapshot| &snapshot.ring)
    }

    /// Adds what is wrong between a replica and its owner to `spec`.
    pub(crate) fn check_owner(&self, ring: Option<&Ring>, spec: &mut ValidatedSpec) {
        // An operator that has just started has yet to find out, and must not say that all is well meanwhile.
        let last_known = || {
            let degraded = self.policy.status.condition(condition::DEGRADED).filter(|_| self.owner_ring().is_none())?;
            let message = degraded.message.lines().next()?;
            (Reason::parse(&degraded.reason)? == Reason::OwnerUnreachable)
                .then(|| Reason::OwnerUnreachable.because(message))
        };
        if let Some(failure) = self.owner.failure.clone().or_else(last_known) {
            spec.report_first(failure);
        }
        let signer = self.owner_ring().or(ring).and_then(|ring| ring.current());
        if self.policy.spec.publish.is_some() && signer.is_some_and(|key| key.algorithm().is_hmac()) {
            let message =
                format!("spec.publish: the owner's {} in its spec, or remove spec.publish", messages::PUBLISH_HMAC);
            spec.report(Reason::InvalidSpec.because(message));
        }
        // `serve` goes by the spec when it tells verifiers how long to cache the keys.
        let served = self.policy.spec.publish.as_ref().filter(|publish| publish.issuer.is_some());
        let cached = served.map(|it| it.max_age.as_ref().unwrap_or(&self.policy.spec.propagation_delay).seconds());
        let delay = self.owner_ring().or(ring).map(|ring| ring.settings().propagation_delay);
        if let Some(delay) = delay.filter(|delay| cached > Some(*delay)).map(Duration::from_seconds) {
            spec.report(Reason::InvalidSpec.because(format!(
                "spec.propagationDelay: verifiers could cache the published keys for longer than the owner waits; set it \
                 to the owner's, which is {delay}"
            )));
        }
    }

    /// Whether the owner has yet to be told that all is well, which takes a look at the pods.
    pub(crate) fn owes_acknowledgement(&self, step: &Step) -> bool {
        let Some(snapshot) = &self.owner.snapshot else { return false };
        let Some(ring) = step.state.as_ref().map(|state| &state.ring) else { return false };
        let Some((by, _)) = self.standing_to_acknowledge(ring) else { return false };
        let sent = self.owner.acknowledged.as_deref().and_then(Acknowledgement::parse);
        let wishes = (self.policy.validated.asks_for_flushes(), self.has_fixed_slots(ring));
        let is_settled = |sent: Acknowledgement| {
            (&sent.by, &sent.snapshot, (sent.flush, sent.fixed_slots)) == (&by, &snapshot.digest, wishes)
                && sent.tainted == tainted_version(ring)
                && sent.is_settled()
                && sent.extra == 0
                && sent.revoked.is_empty()
        };
        !sent.is_some_and(is_settled) || !step.holders.is_empty()
    }

    /// Adds to `step` what to tell the owner, and what to tell the user if the two rings have grown apart. `delivery` is
    /// that of the `stored` ring.
    pub(crate) fn answer_owner(&self, step: &mut Step, stored: Option<&Ring>, delivery: &Delivery) {
        let (Some(snapshot), Some(ring)) = (&self.owner.snapshot, step.state.as_ref().map(|it| &it.ring)) else {
            return;
        };
        let (owner, own) = (&snapshot.ring, || ring.accepted_keys());
        let extra: Vec<&str> = own()
            .filter(|key| key.activated_at().is_some() && !owner.accepts(key.kid()))
            .map(|key| key.kid())
            .collect();
        let only_here = |kid: &&str| ring.revoked_at(kid).is_some() && owner.revoked_at(kid).is_none();
        let revoked: Vec<&str> = owner.accepted_kids().filter(only_here).collect();
        step.findings.extend(self.divergence(extra.first().copied(), revoked.first().copied()));
        if stored != Some(ring) || !(delivery.pods_known || delivery.pods_unavailable) {
            return;
        }
        let Some((by, replaces)) = self.standing_to_acknowledge(ring) else { return };
        let holders = || step.holders.iter().filter(|holder| !holder.wildcard);
        let only_pods = holders().all(|holder| !holder.is_output());
        let pods = holders().filter(|_| only_pods).flat_map(|holder| holder.pods.clone());
        let signers = delivery.signing_kids.iter().map(String::as_str).chain(ring.current().map(|key| key.kid()));
        let answer = Acknowledgement {
            by,
            replaces,
            snapshot: snapshot.digest.clone(),
            delivered: delivery.complete && delivery.pods_known && ring.is_in_step(),
            reached_signers: delivery.reached_signers && delivery.signers_known && ring.is_in_step(),
            flush: self.policy.validated.asks_for_flushes(),
            tainted: tainted_version(ring),
            fixed_slots: delivery.has_fixed_slots,
            kids: own().map(|key| key.kid().to_owned()).filter(|kid| !delivery.missing_kids.contains(kid)).collect(),
            signers: signers.filter(|kid| ring.accepts(kid)).map(str::to_owned).collect(),
            lacks: delivery.pods_lack.clone(),
            removed: holders().flat_map(|holder| holder.removed_kids.clone()).collect(),
            unknown: delivery.pods_unavailable || holders().any(|holder| may_hold_any_key(holder, &step.holders)),
            pods: pods.take(MAX_PODS_OF_A_HOLDER).collect(),
            extra: extra.len(),
            revoked: revoked.into_iter().map(str::to_owned).collect(),
            room: delivery.shortages.iter().map(|shortage| shortage.room).min(),
        };
        step.acknowledgement = Some(answer.to_json());
    }

    fn divergence(&self, extra: Option<&str>, revoked: Option<&str>) -> Option<Finding> {
        let problem = match (revoked, extra) {
            (Some(kid), _) => format!("{kid} was revoked here and stays so, but the owner still accepts it"),
            (_, kid) => format!("{} has signed here, and the owner lacks it, so other regions refuse its tokens", kid?),
        };
        let (keyring, namespace) = (names::keyring(self.policy.id.name()), self.policy.id.namespace());
        Some(Reason::ReplicaDiverged.because(format!(
            "{problem}. To give the owner this key ring's revocations and keys, once you have agreed to those that it has never had, run: kubectl get secret {keyring} -n \
             {namespace} -o jsonpath='{{.data.keyring\\.json}}' | base64 -d | keywheel restore POLICY --context OWNER \
             --from {} -f -",
            self.policy.id.path()
        )))
    }
}

fn tainted_version(ring: &Ring) -> Option<String> {
    ring.replica()?.tainted.clone()
}
