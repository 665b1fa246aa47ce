//! The policy file. An edit that the API server would refuse leaves the last good policy in force, as it would there.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use kube::ResourceExt;

use super::disk::Directory;
use crate::{
    api::{
        JwtSecretPolicy,
        reason::{Finding, Reason},
        validate::messages,
    },
    jose::SecretBytes,
    manifest::{self, Manifest},
    process::escape::inline,
    render::Entries,
    ring::{Imported, ValidatedSpec},
};

/// The last good policy, so that keys still expire if the file is broken at the next start.
const LAST_GOOD: &str = "policy.json";

/// A policy, and the entries of the Secret that it imports from if the file has that.
pub struct LocalPolicy {
    policy: JwtSecretPolicy,
    secret: Option<Entries>,
}

impl LocalPolicy {
    pub fn intent(&self) -> ValidatedSpec {
        ValidatedSpec::of(&self.policy.name_any(), self.policy.annotations(), &self.policy.spec)
    }

    /// Why it may not take the place of `last`.
    fn refusal(&self, last: &JwtSecretPolicy) -> Option<String> {
        let (name, spec) = (last.name_any(), &self.policy.spec);
        if self.policy.name_any() != name {
            return Some(format!("these keys are those of the policy {name}; give another policy its own --dir"));
        }
        let crosses = spec.max_keys == 2 && spec.algorithm.is_hmac() != last.spec.algorithm.is_hmac();
        crosses.then(|| format!("spec.algorithm: {}", messages::TWO_KEYS_CHANGE_FAMILY))
    }

    pub fn imported(&self, intent: &ValidatedSpec) -> Result<Option<Imported>, Finding> {
        let spec = &self.policy.spec;
        let Some(import) = &spec.import else { return Ok(None) };
        let Some(secret) = &self.secret else {
            return Err(Reason::ImportRefused.because(format!(
                "spec.import: with no cluster, the Secret {} must be another document in the policy's file",
                import.secret_name
            )));
        };
        let in_place = import.secret_name == spec.secret_name(&self.policy.name_any());
        Imported::check_source(import, in_place, &intent.templates)?;
        Imported::read(import, spec.algorithm, in_place, |name| secret.get(name).cloned()).map(Some)
    }
}

type Reading = Result<SecretBytes, String>;

pub struct Source {
    path: PathBuf,
    name: Option<String>,
    /// Standard input and pipes can be read only once.
    rereadable: bool,
    /// What was last acted on, and what was last seen.
    taken: Reading,
    seen: Reading,
    wish: Option<LocalPolicy>,
    fault: Option<String>,
}

impl Source {
    pub fn open(path: PathBuf, name: Option<String>) -> Self {
        let rereadable = path != std::path::Path::new("-") && (path.is_file() || !path.exists());
        let taken = manifest::read(&path).map_err(|error| format!("{error:#}"));
        let mut source = Self { path, name, rereadable, seen: taken.clone(), taken, wish: None, fault: None };
        source.take();
        source
    }

    /// Why the file is not in force.
    pub fn fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    /// Reads the file again, and returns whether it has changed.
    pub fn refresh(&mut self) -> bool {
        if !self.rereadable {
            return false;
        }
        let reading = manifest::read(&self.path).map_err(|error| format!("{error:#}"));
        // The first half of a policy is often a valid one, so a file that may still be being written is left alone.
        let changed = reading == self.seen && reading != self.taken;
        self.seen = reading;
        if changed {
            self.taken = self.seen.clone();
            self.take();
            self.report_fault();
        }
        changed
    }

    /// The policy in force, which is also stored in `state`.
    pub fn wish(&mut self, state: &Directory) -> Result<&LocalPolicy> {
        state.keep()?;
        let stored = state.read(LAST_GOOD)?;
        let last: Option<JwtSecretPolicy> = stored.as_ref().and_then(|it| serde_json::from_slice(it.expose()).ok());
        if let Some(fault) = self.wish.as_ref().zip(last.as_ref()).and_then(|(wish, last)| wish.refusal(last)) {
            (self.wish, self.fault) = (None, Some(fault));
        }
        if self.wish.is_none() {
            self.wish = last.map(|policy| LocalPolicy { policy, secret: None });
            self.report_fault();
        }
        let wish = self.wish.as_ref().with_context(|| self.fault.clone().unwrap_or_default())?;
        let bytes = serde_json::to_vec(&wish.policy)?;
        if stored.is_none_or(|stored| stored.expose() != bytes) {
            state.write(LAST_GOOD, &bytes)?;
        }
        Ok(wish)
    }

    fn report_fault(&self) {
        if let Some(fault) = self.fault.as_ref().filter(|_| self.wish.is_some()) {
            tracing::warn!("{}; the last good policy stays in force", inline(fault.replace("\n ", "")));
        }
    }

    fn take(&mut self) {
        match self.taken.clone().and_then(|bytes| self.parse(&bytes).map_err(|error| format!("{error:#}"))) {
            Ok(wish) => (self.wish, self.fault) = (Some(wish), None),
            Err(fault) => self.fault = Some(fault),
        }
    }

    fn parse(&self, bytes: &SecretBytes) -> Result<LocalPolicy> {
        let manifest = Manifest::parse(&self.path, bytes)?;
        manifest.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let mut chosen = manifest.policies.iter().filter(|it| self.name.is_none() || it.metadata.name == self.name);
        let (Some(policy), None) = (chosen.next(), chosen.next()) else {
            let names: Vec<String> = manifest.policies.iter().map(ResourceExt::name_any).collect();
            bail!("pass --policy with the name of one of the file's policies: {}", names.join(", "));
        };
        if policy.spec.publish.is_some() || policy.spec.share.is_some() {
            tracing::info!("spec.publish and spec.share do nothing without a cluster");
        }
        let secret = policy.spec.import.as_ref().map(|import| manifest.secret(&import.secret_name)).transpose()?;
        Ok(LocalPolicy { policy: JwtSecretPolicy { status: None, ..policy.clone() }, secret: secret.flatten() })
    }
}
