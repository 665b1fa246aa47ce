//! `keywheel adopt`: reads an app's Secret and its workloads, and prints a policy that takes its keys over.
//!
//! Which entry is the signing key can only be guessed. What an import would do with it is not guessed: the policy is
//! tried on the engine, in memory.

mod guess;
mod names;
mod print;
mod readers;
mod trial;

use anyhow::{Result, bail, ensure};

use self::{guess::Guess, readers::Readers, trial::Trial};
use super::{
    cluster::{Cluster, refused},
    screen::say,
};
use crate::{
    api::{
        names::label,
        validate::{MAX_POLICY_NAME_LENGTH, is_object_name},
    },
    engine::was_filled,
    process::Connection,
    resource::{Kind, Object},
};

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The Secret that has the app's keys today
    #[arg(value_parser = secret_name)]
    secret: String,
}

/// Parses a SECRET argument, which may be as `kubectl get -o name` prints it.
fn secret_name(text: &str) -> Result<String, &'static str> {
    let name = text.strip_prefix("secret/").unwrap_or(text);
    is_object_name(name).then(|| name.into()).ok_or("a Secret's name has only lower-case letters, digits, '-' and '.'")
}

impl Options {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let (cluster, name) = (Cluster::connect(connection).await?, &self.secret);
        let secret: Object = match cluster.get(Kind::Secret, name).await {
            Err(error) if refused(&error, 404) => {
                bail!("there is no Secret {name} in the namespace {}; -n picks a namespace", cluster.namespace)
            }
            secret => secret?,
        };
        ensure!(!secret.is_keyring(), "{name} is a policy's key ring; name the Secret that the app reads");
        if let Some(policy) = secret.metadata.label(label::POLICY).filter(|_| was_filled(&secret)) {
            bail!("the Secret {name} already gets its keys from the policy {policy}; see: keywheel status {policy}");
        }
        let trial = Trial::run(&policy_name(&cluster, &secret).await?, &secret, Guess::of(&secret)?)?;
        let readers = Readers::find(&cluster, name, &trial.entries()).await;
        say(print::manifest(&trial, &readers)?)
    }
}

/// A name that `kubectl apply` can take without replacing a policy that is for something else.
async fn policy_name(cluster: &Cluster, secret: &Object) -> Result<String> {
    let (meta, labelled) = (&secret.metadata, secret.metadata.label(label::POLICY).filter(|it| is_object_name(it)));
    let names = match labelled {
        Some(name) => vec![name.to_owned()],
        None => ["", "-keys"].map(|suffix| with_suffix(&meta.name, suffix)).into(),
    };
    for name in &names {
        // Without the CRD there is no policy, and without the right to read one the caller can hardly apply one.
        let existing = cluster.policy(name).await.ok();
        if existing.is_none_or(|policy| policy.spec.import.is_some_and(|import| import.secret_name == meta.name)) {
            return Ok(name.clone());
        }
    }
    bail!(
        "the policy {} exists and does not import this Secret; give the Secret the label {} with a name that is free",
        names[0],
        label::POLICY
    )
}

/// `name` with `suffix` at its end, cut to the length of a policy's name.
fn with_suffix(name: &str, suffix: &str) -> String {
    let start = &name[..name.floor_char_boundary(MAX_POLICY_NAME_LENGTH - suffix.len())];
    format!("{}{suffix}", start.trim_end_matches(['-', '.']))
}
