//! `keywheel adopt`: reads an app's Secret and its workloads, and prints a policy that takes its keys over.
//!
//! Which entry is the signing key can only be guessed. What an import would do with it is not guessed: the policy is
//! tried on the engine, in memory.

mod choice;
mod entry;
mod guess;
mod lifetime;
mod names;
mod print;
mod readers;
mod steps;
mod token;
mod trial;
mod writers;

use anyhow::{Result, bail, ensure};
use keywheel_api::{
    names::label,
    validate::{MAX_POLICY_NAME_LENGTH, is_object_name},
};
use keywheel_engine::{
    resource::{Kind, Object},
    was_filled,
};
use keywheel_plumbing::Connection;

use self::{guess::Guess, readers::Readers, token::Token, trial::Trial};
use super::{
    audience,
    cluster::{Cluster, present},
    screen::{argument_or_input, say},
};

/// How much of standard input is read. It is enough for several of the longest tokens that are accepted.
const MAX_INPUT_BYTES: u64 = 256 * 1024;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The Secret that has the app's keys today
    #[arg(value_parser = secret_name)]
    secret: String,
    /// The entry that has the signing key. It must encrypt no stored data
    #[arg(long, value_name = "ENTRY")]
    key: Option<String>,
    /// The longest-lived token that the app issues, or - to read it from standard input. It shows which entry signs
    /// and how, and sets ttl. May be repeated
    #[arg(long, value_name = "TOKEN")]
    token: Vec<String>,
}

/// Parses a SECRET argument, which may be as `kubectl get -o name` prints it.
fn secret_name(text: &str) -> Result<String, &'static str> {
    let name = text.strip_prefix("secret/").unwrap_or(text);
    is_object_name(name).then(|| name.into()).ok_or("a Secret's name has only lower-case letters, digits, '-' and '.'")
}

impl Options {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let tokens = self.tokens()?;
        let (cluster, name) = (Cluster::connect(connection).await?, &self.secret);
        let Some(secret) = present(cluster.get::<Object>(Kind::Secret, name).await)? else {
            bail!("there is no Secret {name} in the namespace {}; -n picks a namespace", cluster.namespace);
        };
        ensure!(!secret.is_keyring(), "{name} is a policy's key ring; name the Secret that the app reads");
        if let Some(policy) = secret.metadata.policy()
            && was_filled(&secret)
        {
            let (namespace, policy) = (policy.namespace(), policy.name());
            let is_valid = is_object_name(policy) && is_object_name(namespace);
            ensure!(is_valid, "the Secret {name} already gets its keys from a policy");
            bail!(
                "the Secret {name} already gets its keys from the policy {policy}; see: keywheel status {policy} -n \
                 {namespace}"
            );
        }
        let guess = Guess::of(&secret, self.key.as_deref(), &tokens)?;
        let trial = Trial::run(&policy_name(&cluster, &secret).await?, &secret, guess)?;
        let readers = Readers::find(&cluster, name, &trial.entries()).await;
        let waits_for = trial.waits_for(&audience::find(&cluster, &trial.policy).await.audience);
        say(print::manifest(&trial, &readers, &waits_for)?)
    }

    fn tokens(&self) -> Result<Vec<Token>> {
        let mut tokens = Vec::new();
        for argument in &self.token {
            let found = Token::find_all(&argument_or_input(argument, MAX_INPUT_BYTES)?);
            ensure!(
                !found.is_empty(),
                "--token takes a signed JWT, which is three base64url parts joined by dots on one line. For one in a \
                 file, use --token - < FILE. If the app issues no JWTs, name its entry with --key, and set ttl yourself"
            );
            let is_supported = found.iter().all(|token| token.algorithm.is_some());
            ensure!(is_supported, "the alg of --token is none of keywheel's: HS, RS or PS, ES256, ES384 and EdDSA");
            tokens.extend(found);
        }
        Ok(tokens)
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
