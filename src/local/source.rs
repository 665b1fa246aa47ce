//! The policy file. An edit that the API server would refuse leaves the last good policy in force, as it would there.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use keywheel_api::{
    JwtSecretPolicy, KeyStore,
    reason::{Finding, Reason},
    validate::check_family_change,
};
use keywheel_engine::{
    Output,
    render::Entries,
    resource::{Id, Object, Policy},
};
use keywheel_keys::SecretBytes;
use keywheel_plumbing::escape::inline;
use kube::ResourceExt;

use super::disk::Directory;
use crate::manifest::{self, Manifest};

/// This file keeps the last good policy, so that keys still expire if the file is broken at the next start.
const LAST_GOOD: &str = "policy.json";

/// A policy, and the entries of the Secret that it imports from if the file has that.
pub struct LocalPolicy {
    policy: JwtSecretPolicy,
    secret: Option<Entries>,
}

impl LocalPolicy {
    pub fn policy(&self) -> Policy {
        Policy::from(&self.policy)
    }

    /// Why the API server would refuse it as an edit of `last`.
    fn refusal(&self, last: &JwtSecretPolicy) -> Option<String> {
        let (name, spec) = (last.name_any(), &self.policy.spec);
        if self.policy.name_any() != name {
            return Some(format!("these keys are those of the policy {name}; give another policy its own --dir"));
        }
        check_family_change(spec.max_keys == 2, last.spec.algorithm, spec.algorithm).err().map(|it| it.to_string())
    }

    /// The Secret to import from. Being in the policy's own file, it needs no label to show that its owner consents.
    pub fn import_source(&self, policy: &Policy, id: &Id) -> Result<Object, Finding> {
        let entries = self.secret.as_ref().ok_or_else(|| {
            Reason::ImportRefused.because(format!(
                "spec.import: with no cluster, the Secret {} must be another document in the policy's file",
                id.name()
            ))
        })?;
        Ok(Output::secret_with(policy, entries, None))
    }
}

type FileReading = Result<SecretBytes, String>;

pub struct PolicyFile {
    path: PathBuf,
    name: Option<String>,
    /// Standard input and pipes can be read only once.
    rereadable: bool,
    /// The contents that were last acted on.
    taken: FileReading,
    /// The contents that were last read.
    seen: FileReading,
    in_force: Option<LocalPolicy>,
    error: Option<String>,
}

impl PolicyFile {
    pub fn open(path: PathBuf, name: Option<String>) -> Self {
        let rereadable = path != std::path::Path::new("-") && (path.is_file() || !path.exists());
        let taken = manifest::read(&path).map_err(|error| format!("{error:#}"));
        let mut source = Self { path, name, rereadable, seen: taken.clone(), taken, in_force: None, error: None };
        source.take();
        source
    }

    /// Why the file is not in force.
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    /// Whether the file has new contents that the next read has yet to confirm.
    pub fn is_changing(&self) -> bool {
        self.seen != self.taken
    }

    /// Reads the file again, and returns whether it has changed.
    pub fn refresh(&mut self) -> bool {
        if !self.rereadable {
            return false;
        }
        let reading = manifest::read(&self.path).map_err(|error| format!("{error:#}"));
        // An editor may still be writing the file, and the first half of a policy is often a valid policy. So new
        // contents count only once two reads in a row have given them.
        let changed = reading == self.seen && reading != self.taken;
        self.seen = reading;
        if changed {
            self.taken = self.seen.clone();
            self.take();
            self.report_error();
        }
        changed
    }

    /// The policy in force, which is also stored in `state`.
    pub fn in_force(&mut self, state: &Directory) -> Result<&LocalPolicy> {
        state.keep()?;
        let stored = state.read(LAST_GOOD)?;
        let last: Option<JwtSecretPolicy> = stored.as_ref().and_then(|it| serde_json::from_slice(it.expose()).ok());
        if let Some(error) =
            self.in_force.as_ref().zip(last.as_ref()).and_then(|(in_force, last)| in_force.refusal(last))
        {
            (self.in_force, self.error) = (None, Some(error));
        }
        if self.in_force.is_none() {
            self.in_force = last.map(|policy| LocalPolicy { policy, secret: None });
            self.report_error();
        }
        let in_force = self.in_force.as_ref().with_context(|| self.error.clone().unwrap_or_default())?;
        let bytes = serde_json::to_vec(&in_force.policy)?;
        if stored.is_none_or(|stored| stored.expose() != bytes) {
            state.write(LAST_GOOD, &bytes)?;
        }
        Ok(in_force)
    }

    fn report_error(&self) {
        if let Some(error) = self.error.as_ref().filter(|_| self.in_force.is_some()) {
            tracing::warn!("{}; the last good policy stays in force", inline(error.replace("\n ", "")));
        }
    }

    fn take(&mut self) {
        match self.taken.clone().and_then(|bytes| self.parse(&bytes).map_err(|error| format!("{error:#}"))) {
            Ok(in_force) => (self.in_force, self.error) = (Some(in_force), None),
            Err(error) => self.error = Some(error),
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
        if policy.spec.key_store == Some(KeyStore::Transit) {
            bail!(
                "spec.keyStore: only the operator can keep keys in Transit; remove the field to keep them in the directory"
            );
        }
        if policy.spec.replica_of.is_some() {
            bail!("spec.replicaOf: only the operator can follow another cluster; remove the field to make keys here");
        }
        if policy.spec.publish.is_some() || policy.spec.share.is_some() {
            tracing::info!("spec.publish and spec.share do nothing without a cluster");
        }
        if policy.spec.escrow.is_some() {
            tracing::warn!("spec.escrow does nothing without a cluster, so back up the key ring's directory yourself");
        }
        let secret = policy.spec.import.as_ref().map(|import| manifest.secret(&import.secret_name)).transpose()?;
        Ok(LocalPolicy { policy: JwtSecretPolicy { status: None, ..policy.clone() }, secret: secret.flatten() })
    }
}
