//! keywheel destroys only what this installation made, and acknowledges in no other's place.
//!
//! A backup that is restored into a second cluster has the names of production's Transit keys, and the credentials for its
//! placeholder. So an installation is known by a UID that no backup brings back. The name of each Transit key has a mark of
//! its maker, and each acknowledgement names its writer. What is another's is left alone and named, until `keywheel claim`.

use std::collections::BTreeSet;

use keywheel_api::{Unclaimed, names::annotation, reason::Reason};
use keywheel_keys::digest;
use keywheel_ring::{Claims, Ring, UnixTime};

use crate::{Observed, State, Step};

/// How many characters of an installation's id end the name of a Transit key.
const MARK_LENGTH: usize = 12;
/// The last word of a name that has no mark is a digest, which has this many characters.
const UNMARKED_LENGTH: usize = 20;
/// A ring is dated by the operator's clock, a moment before the API server dates its Secret.
const CREATION_TOLERANCE: u32 = 5;
const MAX_LISTED: usize = 20;
const MAX_NAMED: usize = 3;

/// The keywheel that runs in one cluster, whatever its shards and however often it is installed there.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Installation {
    /// The caller has no way to reach anything outside the cluster for this policy.
    #[default]
    Irrelevant,
    Known(String),
    /// The cause and the fix. Until it is known, nothing counts as its own.
    Unknown(String),
}

impl Installation {
    pub fn of_uid(uid: &str) -> Self {
        Self::Known(digest([uid.as_bytes()]))
    }

    fn id(&self) -> Option<&String> {
        match self {
            Self::Known(id) => Some(id),
            Self::Irrelevant | Self::Unknown(_) => None,
        }
    }

    /// What the name of each Transit key that it makes ends with.
    pub(crate) fn mark(&self) -> &str {
        self.id().map_or("unidentified", |id| &id[..MARK_LENGTH])
    }

    pub(crate) fn has_marked(&self, name: &str) -> bool {
        last_word(name).strip_suffix(self.mark()).is_some_and(|rest| rest.len() == UNMARKED_LENGTH)
    }
}

fn last_word(name: &str) -> &str {
    name.rsplit('_').next().unwrap_or(name)
}

/// What a policy uses that another installation made.
#[derive(Default)]
struct Foreign {
    transit: BTreeSet<String>,
    /// The installation that acknowledges for this replica.
    acknowledger: Option<String>,
}

impl Foreign {
    fn is_empty(&self) -> bool {
        self.transit.is_empty() && self.acknowledger.is_none()
    }

    /// The value that claims just these things for just this installation. It is void in a backup, and acts once.
    fn claim_value(&self, claims: &Claims) -> String {
        let count = claims.count.to_string();
        let parts = [&claims.installation, &count].into_iter().chain(&self.acknowledger).chain(&self.transit);
        digest(parts.map(String::as_bytes))
    }
}

impl Observed {
    fn claims_here<'a>(&self, ring: &'a Ring) -> Option<&'a Claims> {
        ring.claims().filter(|claims| Some(&claims.installation) == self.installation.id())
    }

    /// Whether the Transit key of this name is this installation's to delete.
    pub(crate) fn owns_transit_key(&self, name: &str, ring: &Ring) -> bool {
        self.claims_here(ring).is_some_and(|claims| self.installation.has_marked(name) || claims.transit.contains(name))
    }

    /// If this replica may acknowledge: its installation, and the other one whose acknowledgement it may replace.
    pub(crate) fn standing_to_acknowledge(&self, ring: &Ring) -> Option<(String, Option<String>)> {
        let claims = self.claims_here(ring).filter(|claims| claims.yields_to.is_none())?;
        Some((claims.installation.clone(), claims.replaces.clone()))
    }

    /// The claims to store with the `planned` ring.
    pub(crate) fn track_claims(&self, stored: Option<&State>, planned: &Ring) -> Option<Claims> {
        let has_outside_things =
            planned.uses_transit() || planned.replica().is_some() || !self.transit_names().is_empty();
        let Some(id) = self.installation.id().filter(|_| has_outside_things) else { return planned.claims().cloned() };
        let fresh = || Claims { installation: id.clone(), ..Claims::default() };
        let mut claims = match stored.map(|stored| (&stored.ring, stored.ring.claims())) {
            Some((ring, None)) => self.presume_claims(ring, fresh()),
            Some((ring, Some(theirs))) => self.claims_here(ring).cloned().unwrap_or_else(|| {
                let acknowledger = theirs.yields_to.as_ref().unwrap_or(&theirs.installation);
                Claims { yields_to: Some(acknowledger.clone()), ..fresh() }
            }),
            None => fresh(),
        };
        let names = self.transit_names_with(planned, false).used;
        claims.transit.retain(|name| names.contains(name));
        match self.owner.acknowledger() {
            _ if !self.policy.validated.is_replica() => (claims.replaces, claims.yields_to) = (None, None),
            Some(other) if other == *id => (claims.replaces, claims.yields_to) = (None, None),
            Some(other) if claims.replaces.as_ref() != Some(&other) => claims.yields_to = Some(other),
            _ => {}
        }
        let foreign = self.foreign(planned, &claims);
        if !foreign.is_empty() && self.policy.meta.annotation(annotation::CLAIM) == Some(&foreign.claim_value(&claims))
        {
            claims.count = claims.count.wrapping_add(1);
            claims.transit.extend(foreign.transit);
            claims.replaces = claims.yields_to.take();
        }
        Some(claims)
    }

    /// Adds what counts as made here in a ring whose release marked nothing: whatever is younger than the ring's Secret. A
    /// restore gives the Secret a new date, and one that somebody has overwritten proves nothing.
    fn presume_claims(&self, ring: &Ring, mut claims: Claims) -> Claims {
        let Some(meta) = self.keyring().map(|keyring| &keyring.metadata) else { return claims };
        let Some(born) = meta.creation_timestamp.filter(|_| meta.edited_at().is_none()) else { return claims };
        let is_original = ring.created_at() + CREATION_TOLERANCE >= born;
        let is_young = |created_at: UnixTime| created_at >= born || (is_original && created_at == ring.created_at());
        let listed = self.transit_names().used;
        let young = ring
            .keys()
            .filter(|(_, key)| is_young(key.created_at()))
            .filter_map(|(_, key)| key.transit().map(str::to_owned));
        claims.transit =
            young.filter(|name| listed.contains(name) && last_word(name).len() == UNMARKED_LENGTH).collect();
        if ring.replica().is_some() && is_original {
            claims.replaces = Some(String::new());
        }
        claims
    }

    fn foreign(&self, ring: &Ring, claims: &Claims) -> Foreign {
        // A replica deletes no Transit key, whoever made it.
        if self.policy.validated.is_replica() {
            return Foreign { acknowledger: claims.yields_to.clone(), ..Foreign::default() };
        }
        let mut transit = self.transit_names_with(ring, false).used;
        transit.retain(|name| !self.installation.has_marked(name) && !claims.transit.contains(name));
        Foreign { transit, acknowledger: None }
    }

    /// Lists what is another installation's in `step`, with a finding for whatever has been left undone because of that.
    pub(crate) fn report_claims(&self, step: &mut Step) {
        let Some(State { ring, .. }) = step.state.as_deref() else { return };
        if let Installation::Unknown(why) = &self.installation
            && (ring.uses_transit() || ring.replica().is_some())
        {
            let message = format!("{why}. Until then it deletes no Transit key, and a replica acknowledges nothing");
            step.findings.push(Reason::NotClaimed.because(message));
        }
        let Some(claims) = self.claims_here(ring) else { return };
        let foreign = self.foreign(ring, claims);
        if foreign.is_empty() {
            return;
        }
        let mut things: Vec<String> = foreign.transit.iter().map(|name| format!("the Transit key {name}")).collect();
        let mut left: Vec<String> = self.unneeded_transit_names(ring);
        left.retain(|name| foreign.transit.contains(name));
        let mut problem = (!left.is_empty()).then(|| {
            let (count, named) = (left.len(), left[..left.len().min(MAX_NAMED)].join(", "));
            format!("{count} key(s) that the policy no longer needs stay in Vault, since another installation made them: {named}")
        });
        if let Some(owner) = self.policy.spec.replica_of.as_ref() {
            let placeholder = format!("the placeholder {}/{}", owner.namespace, owner.name);
            problem = Some(format!(
                "another installation acknowledges on {placeholder}, so the owner does not wait for this one"
            ));
            things.push(placeholder);
        }
        let (name, namespace) = (self.policy.id.name(), self.policy.id.namespace());
        step.findings.extend(problem.map(|problem| {
            Reason::NotClaimed.because(format!(
                "{problem}. In a restore drill, leave it so. If the other is gone for good, run: keywheel claim {name} -n \
                 {namespace}"
            ))
        }));
        let count = things.len().try_into().unwrap_or(i32::MAX);
        things.truncate(MAX_LISTED);
        step.unclaimed = Some(Unclaimed { things, count, claim: foreign.claim_value(claims) });
    }
}
