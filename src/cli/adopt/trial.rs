//! Tries a policy on the engine, and changes it until the import goes through.

use anyhow::{Result, anyhow};
use jiff::Timestamp;
use keywheel_api::{
    Import, JwtSecretPolicySpec, SecretOutput,
    names::label,
    reason::{Finding, Reason},
    shell::word,
};
use keywheel_engine::{
    Audience, Failure, MemoryStore, SlotRule,
    resource::{Meta, Object, Policy},
};
use keywheel_keys::KeyKind;
use keywheel_ring::{EntrySlot, Ring, Shortage};

use super::{guess::Guess, lifetime::fit_interval, with_suffix, writers::other_writer};

/// A policy that imports, and what came of it.
pub struct Trial {
    pub policy: Policy,
    pub ring: Ring,
    pub facts: Vec<String>,
    pub guesses: Vec<String>,
    pub warnings: Vec<String>,
    /// Of all the entries that the Secret has.
    pub entry_names: Vec<String>,
    /// The Secret has yet to be labelled for the policy.
    pub needs_label: bool,
}

impl Trial {
    pub fn run(name: &str, secret: &Object, guess: Guess) -> Result<Self> {
        let Guess { mut spec, facts, notes: guesses, mut warnings } = guess;
        let mut labelled = secret.clone();
        labelled.metadata.labels.insert(label::POLICY.into(), name.into());
        let meta = Meta { name: name.into(), namespace: secret.metadata.namespace.clone(), ..Meta::default() };
        let attempt = |spec: &JwtSecretPolicySpec| import(Policy::new(meta.clone(), spec.clone()), &labelled);
        let writing_to = |spec: &JwtSecretPolicySpec, output: &str| JwtSecretPolicySpec {
            secret: (output != name).then(|| SecretOutput { name: Some(output.into()), ..Default::default() }),
            ..spec.clone()
        };
        let own = &secret.metadata.name;
        let new = if with_suffix(own, "-keys") == *own { with_suffix(own, "-new") } else { with_suffix(own, "-keys") };

        // An import into a new Secret only reads, so it shows whether the keys themselves can be used.
        if let Err(refusal) = attempt(&writing_to(&spec, &new))
            && let Some(previous) = spec.import.as_mut().and_then(|import| import.previous.take())
        {
            warnings.push(format!("{} is left out, so its tokens will be refused: {refusal}", previous.key));
        }
        let in_place = match other_writer(&secret.metadata) {
            Some(why) => Err(why),
            None => attempt(&writing_to(&spec, own)).map_err(|refusal| refusal.message),
        };
        spec = writing_to(&spec, if in_place.is_ok() { own } else { &new });
        match in_place {
            Ok(ring) if is_for_two_keys(&ring) => spec.max_keys = 2,
            Ok(_) => {}
            Err(why) => warnings.push(format!("The keys go to the new Secret {new}, and not in place: {why}")),
        }
        let ring = attempt(&spec).map_err(|refusal| anyhow!(refusal))?;
        let shortages = SlotRule::of(&Policy::new(meta.clone(), spec.clone()), &ring).shortages(&Audience::default());
        fit_interval(&mut spec, shortages.first().map(|shortage| shortage.room));
        for record in ring.history().iter().filter(|record| record.action == Reason::ImportWarning) {
            let (kid, text) = (record.kid.as_deref().unwrap_or_default(), record.reason.as_deref().unwrap_or_default());
            warnings.push(format!("About the key {}: {text}.", word(kid)));
        }
        let entry_names = secret.entries().into_keys().collect();
        let needs_label = secret.metadata.label(label::POLICY) != Some(name);
        Ok(Self { policy: Policy::new(meta, spec), ring, facts, guesses, warnings, entry_names, needs_label })
    }

    pub fn import(&self) -> &Import {
        self.policy.spec.import.as_ref().expect("the policy imports")
    }

    pub fn is_in_place(&self) -> bool {
        self.policy.import_source_id() == Some(self.policy.secret_id())
    }

    /// The apps for which the operator would hold back every rotation.
    pub fn waits_for(&self, audience: &Audience) -> Vec<Shortage> {
        let mut shortages = SlotRule::of(&self.policy, &self.ring).shortages(audience);
        shortages.retain(|shortage| shortage.room == 0);
        shortages
    }

    /// The entries that are imported or kept in step, starting with the signing key's.
    pub fn entries(&self) -> Vec<&str> {
        let named = [Some(&self.import().current), self.import().previous.as_ref()];
        let mut names: Vec<&str> = named.into_iter().flatten().map(|entry| entry.key.as_str()).collect();
        let beside: Vec<&str> =
            self.ring.adopted().keys().map(String::as_str).filter(|it| !names.contains(it)).collect();
        names.extend(beside);
        names
    }
}

fn is_for_two_keys(ring: &Ring) -> bool {
    let entries = || ring.adopted().values();
    entries().any(|entry| entry.slot == EntrySlot::Secondary) && !entries().any(|entry| entry.slots().all)
}

/// The ring that the operator would make, or why it would make none.
fn import(policy: Policy, secret: &Object) -> Result<Ring, Finding> {
    let output = Some(secret.clone()).filter(|_| policy.import_source_id() == Some(policy.secret_id()));
    let mut store = MemoryStore { secret: output, import_source: Some(secret.clone()), ..Default::default() };
    let gave_up = || Reason::ImportRefused.because("no key ring could be made from it");
    match store.reconcile(policy, Timestamp::now(), KeyKind::generate).result {
        Ok(step) => match step.findings.into_iter().find(|finding| finding.reason.stalls()) {
            Some(finding) => Err(finding),
            None => step.state.map(|state| state.ring).ok_or_else(gave_up),
        },
        Err(Failure::Blocked { finding, .. }) => Err(finding),
        Err(Failure::Interrupted { .. }) => Err(gave_up()),
    }
}
