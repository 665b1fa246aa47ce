//! `keywheel restore`: hands a key ring to the operator, which takes its keys in.
//!
//! The ring is left in an entry beside the policy's own. So the caller needs the right to write that Secret, and only the
//! operator ever changes a ring.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret;
use keywheel_api::{
    self as api, JwtSecretPolicy, KeyState, KidFormat,
    names::{self, condition, entry},
    shell::word,
};
use keywheel_engine::{
    Remains, State, Strangers, marked_as_keyring,
    resource::{Id, Kind, Object, Policy},
};
use keywheel_keys::decode_text;
use keywheel_plumbing::{Backoff, Connection};
use keywheel_ring::{Key, Ring};
use kube::api::PostParams;
use tokio::time::sleep;

use super::{
    cluster::{Cluster, FIELD_MANAGER, present, refused},
    policy::{NO_OPERATOR, Patience, policy_name, refuse_replica, status_of},
    screen::{confirm_on_tty, inline, note, or_dash, say, table},
};
use crate::manifest;

const MAX_ATTEMPTS: u32 = 10;
const RETRY: Backoff = Backoff { first: Duration::from_millis(50), max: Duration::from_secs(1) };
const DECRYPT: &str = "pipe it through `age -d -i KEY`, with the key of one of spec.escrow.recipients";

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The policy. It need not exist yet
    #[arg(value_parser = policy_name)]
    policy: String,
    /// The key ring, as `age -d` prints an escrow, or - for standard input
    #[arg(short, long, value_name = "FILE")]
    filename: PathBuf,
    /// Take a key ring that is from this other policy
    #[arg(long, value_name = "NAMESPACE/POLICY")]
    from: Option<String>,
    /// Take keys that the policy has never had, without asking
    #[arg(short, long)]
    yes: bool,
    /// How long to wait for the operator. The request stands after that
    #[arg(long, value_name = "DURATION", default_value = "1m")]
    timeout: api::Duration,
}

/// Parses and checks a decrypted escrow. No error quotes it, since it has private keys in it.
fn read_ring(bytes: &[u8]) -> Result<Ring> {
    let text = zeroize::Zeroizing::new(decode_text(bytes).trim().to_owned());
    ensure!(!text.is_empty(), "it is empty; if age has failed, {DECRYPT}");
    ensure!(
        !text.starts_with("-----BEGIN AGE") && !text.starts_with("age-encryption.org"),
        "it is still encrypted; {DECRYPT}"
    );
    if Ring::is_from_later_release(text.as_bytes()) {
        bail!("it is from a later release; upgrade keywheel");
    }
    let is_cut_off = serde_json::from_str::<serde::de::IgnoredAny>(&text).is_err_and(|error| error.is_eof());
    ensure!(!is_cut_off, "it is cut off; fetch the whole of {} again", entry::ESCROW);
    let not_a_ring = |_| anyhow!("it is not a key ring; take the entry {} of the escrow, and {DECRYPT}", entry::ESCROW);
    let ring = Ring::from_json(text.as_bytes()).and_then(State::of).map_err(not_a_ring)?.ring;
    ensure!(ring.accepted().all(|(_, key)| key.material().check().is_ok()), "a key in it is damaged; use another copy");
    Ok(ring)
}

impl Options {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let unchanged = "cannot restore from that file, so nothing was changed";
        let ring = read_ring(manifest::read(&self.filename)?.expose()).context(unchanged)?;
        let cluster = Cluster::connect(connection).await?;
        let here = format!("{}/{}", cluster.namespace, self.policy);
        if let Some(own) = ring.identity().map(|identity| &identity.policy) {
            let (wanted, own) = (self.from.as_ref().unwrap_or(&here), inline(own));
            ensure!(
                *wanted == own,
                "{unchanged}: it is the key ring of {own}, not of {wanted}; if you mean it, pass --from {}",
                word(&own)
            );
        }
        let policy = present(cluster.policy(&self.policy).await)?;
        policy.iter().try_for_each(refuse_replica)?;
        self.agree(&self.remains(&cluster, policy.as_ref()).await?.strangers_in(&ring, Timestamp::now().into()))?;
        self.hand_over(&cluster, &ring).await?;
        if policy.is_none() {
            return say(format!("There is no policy {here} yet. Apply it now, and it starts with these keys."));
        }
        let restored = self.wait(&cluster).await?;
        say(outcome(&ring, &restored))
    }

    async fn remains(&self, cluster: &Cluster, policy: Option<&JwtSecretPolicy>) -> Result<Remains> {
        let mut remains = Remains::default();
        if let Some(keyring) = present(cluster.get::<Object>(Kind::Secret, &names::keyring(&self.policy)).await)? {
            remains.ring = keyring.entry(entry::KEYRING).and_then(|bytes| Ring::from_json(bytes.expose()).ok());
        }
        if let Some(policy) = policy {
            remains.status = status_of(policy);
            // The caller needs no right to this Secret. Without it, they are asked about more keys.
            let policy = Policy::from(policy);
            if let Ok(secret) = cluster.get(Kind::Secret, policy.secret_id().name()).await {
                remains.add_secret(&policy, secret);
            }
        }
        Ok(remains)
    }

    /// Shows what rests on the file's word alone, and fails unless the caller agrees to it.
    fn agree(&self, Strangers { keys, revoked }: &Strangers) -> Result<()> {
        if keys.is_empty() && revoked.is_empty() {
            return Ok(());
        }
        if !keys.is_empty() {
            let row = |key: &&Key| {
                let thumbprint = or_dash(key.material().derived_kid(KidFormat::Thumbprint));
                [key.kid().to_owned(), key.algorithm().to_string(), thumbprint]
            };
            let keys = table(["KID", "ALG", "THUMBPRINT"], keys.iter().map(row));
            note(format!("The file has keys that {} has never had, as far as it can tell:\n{keys}", self.policy));
        }
        if !revoked.is_empty() {
            note(format!("The file revokes keys that are accepted now: {}", inline(revoked.join(", "))));
        }
        let question =
            "Whoever wrote the file can sign tokens with its keys, and age does not say who that was. Restore it?";
        match if self.yes { Some(true) } else { confirm_on_tty(question)? } {
            Some(true) => Ok(()),
            Some(false) => bail!("nothing was restored"),
            None => bail!("nothing was restored; if the file is from a backup that you trust, pass --yes"),
        }
    }

    async fn hand_over(&self, cluster: &Cluster, ring: &Ring) -> Result<()> {
        let id = Id::new(Kind::Secret, &cluster.namespace, &names::keyring(&self.policy));
        let secrets = cluster.api::<Secret>(Some(id.namespace()));
        let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..Default::default() };
        for attempt in 0..MAX_ATTEMPTS {
            let found = present(cluster.get_by_id(&id).await)?;
            let mut keyring = found.unwrap_or_else(|| marked_as_keyring(Object::new(&id), &self.policy));
            ensure!(keyring.is_keyring(), "{id} is in the way of the key ring; give the policy another name");
            let waiting = keyring.entry(entry::RESTORE).filter(|other| *other != ring.to_json());
            ensure!(
                waiting.is_none(),
                "an earlier restore is still waiting in {id}; apply the policy, and let the operator take that first"
            );
            keyring.set_entry(entry::RESTORE, &ring.to_json());
            ensure!(
                keyring.data_size() <= Object::MAX_DATA_SIZE,
                "both key rings do not fit in {id}; to give up the present keys, delete the policy and its Secrets first"
            );
            let secret: Secret = serde_json::from_value(serde_json::to_value(&keyring)?)?;
            let written = match keyring.metadata.resource_version.as_str() {
                "" => cluster.call(secrets.create(&params, &secret)).await,
                _ => cluster.call(secrets.replace(id.name(), &params, &secret)).await,
            };
            match written {
                Ok(_) => return Ok(()),
                Err(error) if refused(&error, 409) => sleep(RETRY.delay(attempt)).await,
                // An admission check may quote the Secret.
                Err(error) if [400, 403, 422].iter().any(|code| refused(&error, *code)) => {
                    bail!(
                        "the API server refuses the write of {id}; it takes the rights to create and update that Secret"
                    )
                }
                Err(error) => return Err(error),
            }
        }
        bail!("{id} changed during each of {MAX_ATTEMPTS} attempts, so nothing was restored; try again")
    }

    /// Returns the policy's ring, once the operator has taken the other in and has reported on that.
    async fn wait(&self, cluster: &Cluster) -> Result<Ring> {
        let patience = Patience::new(self.timeout.seconds());
        loop {
            let keyring: Object = cluster.get(Kind::Secret, &names::keyring(&self.policy)).await?;
            let ring = keyring.entry(entry::KEYRING).filter(|_| keyring.entry(entry::RESTORE).is_none());
            let status = status_of(&cluster.policy(&self.policy).await?);
            let is_reported = |ring: &Ring| match (ring.identity(), &status.keyring) {
                (Some(ring_id), Some(reported)) => {
                    reported.id == ring_id.id && reported.revision.unsigned_abs() >= ring.revision()
                }
                (identity, _) => identity.is_none(),
            };
            let ring = ring.and_then(|bytes| Ring::from_json(bytes.expose()).ok());
            let troubles = [condition::STALLED, condition::DEGRADED].into_iter().filter_map(|it| status.condition(it));
            let troubles: Vec<String> = troubles.map(|it| inline(format!("{}: {}", it.type_, it.message))).collect();
            if let Some(ring) = ring.filter(is_reported) {
                troubles.iter().for_each(|trouble| note(format!("warning: the policy is {trouble}")));
                return Ok(ring);
            }
            patience.check(troubles.first().map_or(NO_OPERATOR, String::as_str))?;
            patience.pause().await;
        }
    }
}

/// What has become of each key of the file.
fn outcome(file: &Ring, restored: &Ring) -> String {
    let row = |(_, key): (KeyState, &Key)| {
        let is_revoked = || {
            let fingerprint = key.material().fingerprint();
            restored.revoked_at(key.kid()).is_some()
                || restored.revoked_fingerprints(Timestamp::now().into()).any(|it| *it == fingerprint)
        };
        let result = match restored.find(key.kid()) {
            Some((_, own)) if own.material().fingerprint() != key.material().fingerprint() => {
                "left out: another key has its kid".into()
            }
            Some((state, _)) if state != KeyState::Expired => format!("accepted, as {state}"),
            _ if is_revoked() => "left out: it is revoked".into(),
            _ => "left out: it has expired".into(),
        };
        [key.kid().to_owned(), result]
    };
    let signer = restored.current().map_or("no key", |key| key.kid());
    format!("{}\nDone: {} signs.", table(["KID", "RESULT"], file.accepted().map(row)), inline(signer))
}
