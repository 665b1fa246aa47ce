//! `keywheel sign` and `keywheel verify`. Both use the same token library as apps do.

use std::{
    path::PathBuf,
    process::ExitCode,
    sync::Arc,
    time::{self, SystemTime},
};

use anyhow::{Context, Result};
use jiff::Timestamp;
use keywheel_api::{
    Duration, JwtSecretPolicyStatus, KeyState,
    names::{annotation, entry},
    reason::Reason,
};
use keywheel_engine::resource::{Kind, Object};
use keywheel_plumbing::Connection;
use keywheel_ring::{SigningTimes, Summary, Suspicion, UnixTime};
use keywheel_serve::{Roster, ServedKeys};
use keywheel_token::{Checks, KeySet, Keys, SignError, Vault, Verified, VerifyError};
use serde_json::{Map, Value, json};

use super::{
    cluster::{Cluster, refused},
    policy::{policy_name, status_of},
    screen::{PrintOptions, argument_or_input, inline, note, say, when},
    status::warn_if_unattended,
};
use crate::local::Stamp;

/// How much of standard input is read. This is more than the longest token that is accepted, so that the token library
/// is what reports a token as too long.
const MAX_INPUT_BYTES: u64 = 64 * 1024;

#[derive(Debug, clap::Args)]
struct KeySource {
    /// The policy
    #[arg(value_parser = policy_name, required_unless_present = "dir")]
    policy: Option<String>,
    /// Instead of a policy, a mounted Secret or the directory of `local`
    #[arg(long, conflicts_with = "policy")]
    dir: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
pub struct Sign {
    #[command(flatten)]
    source: KeySource,
    /// The claims, as a JSON object. `iat` and `exp` are added
    #[arg(long, value_name = "JSON", default_value = "{}", value_parser = claims)]
    claims: Map<String, Value>,
    /// A shorter life than the policy's ttl, such as 5m
    #[arg(long, value_name = "DURATION")]
    ttl: Option<Duration>,
}

/// With `--dir`, the only word is the token. clap's `allow_missing_positional` would refuse a flag between the two words.
#[derive(Debug, clap::Args)]
#[command(
    override_usage = "keywheel verify [OPTIONS] <POLICY> <TOKEN>\n       keywheel verify [OPTIONS] --dir <DIR> <TOKEN>"
)]
pub struct VerifyOptions {
    /// The policy
    #[arg(value_name = "POLICY")]
    first: String,
    /// The token, or - to read it from standard input
    #[arg(value_name = "TOKEN", required_unless_present = "dir", conflicts_with = "dir")]
    second: Option<String>,
    /// Instead of a policy, a mounted Secret or the directory of `local`
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Require this `iss`
    #[arg(long)]
    issuer: Option<String>,
    /// Require `aud` to name this. Without it, the audience is shown and not checked
    #[arg(long)]
    audience: Option<String>,
    #[command(flatten)]
    output: PrintOptions,
}

fn claims(text: &str) -> Result<Map<String, Value>, String> {
    serde_json::from_str(text).map_err(|error| format!(r#"{error}; give a JSON object such as '{{"sub":"user-1"}}'"#))
}

/// The keys, and what is known of those that are gone.
struct Loaded {
    keys: Arc<KeySet>,
    /// Absent for a mounted Secret, which does not show when its keys signed.
    times: Option<SigningTimes>,
    status: JwtSecretPolicyStatus,
    summary: Option<Summary>,
}

impl KeySource {
    /// Loads the keys from the directory or the cluster. With `allow_public_keys`, a caller who may not read the Secret
    /// gets the keys of the published ConfigMap instead, which are enough to verify.
    async fn load(&self, connection: &Connection, allow_public_keys: bool) -> Result<Loaded> {
        if let Some(dir) = &self.dir {
            let (keys, summary) = (Keys::open(dir)?.snapshot(), Stamp::read(dir).map(|stamp| stamp.keys));
            let times = summary.as_ref().map(|summary| SigningTimes::of(summary, None));
            return Ok(Loaded { keys, times, status: JwtSecretPolicyStatus::default(), summary });
        }
        let name = self.policy.as_deref().unwrap_or_default();
        let cluster = Cluster::connect(connection).await?;
        let policy = cluster.policy(name).await?;
        let (entries, metadata) = match cluster.get::<Object>(Kind::Secret, policy.spec.secret_name(name)).await {
            Ok(secret) => (secret.entries(), secret.metadata),
            Err(error) if refused(&error, 404) => {
                warn_if_unattended(&policy);
                return Err(error.context(format!("there are no keys yet, and `keywheel status {name}` says why")));
            }
            Err(error) if allow_public_keys && refused(&error, 403) => {
                let name = policy.spec.config_map_name(name).ok_or(error)?;
                let published: Object = cluster.get(Kind::ConfigMap, &name).await?;
                // As for `serve`, only the keys that the status accepts count.
                let (roster, entries) = (Roster::from(json!(status_of(&policy))), published.entries());
                let jwks = entries.get(entry::JWKS).map(|bytes| bytes.expose());
                let keys = ServedKeys::choose(&roster, jwks, None, Timestamp::now().into());
                let served = keys.map(|keys| (entry::JWKS.to_owned(), keys.jwks.to_vec().into()));
                (served.into_iter().collect(), published.metadata)
            }
            Err(error) => return Err(error),
        };
        let keys = KeySet::from_entries(|name| entries.get(name).map(|bytes| bytes.expose()))?;
        let summary = metadata.annotation(annotation::KEYS).and_then(Summary::from_json);
        let owners_delay = summary.as_ref().and_then(Summary::owners_propagation_delay);
        let delay = Some(owners_delay.unwrap_or(policy.spec.propagation_delay.seconds()));
        let published = || SigningTimes::from_json(metadata.annotation(annotation::SIGNING_TIMES)?);
        let times = summary.as_ref().map(|summary| SigningTimes::of(summary, delay)).or_else(published);
        Ok(Loaded { keys: keys.into(), times, status: status_of(&policy), summary })
    }
}

impl Sign {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let lifetime = self.ttl.map_or(time::Duration::MAX, |ttl| time::Duration::from_secs(ttl.seconds().into()));
        let keys = self.source.load(connection, false).await?.keys;
        if let Some(error) = &keys.signing_error {
            return Err(error.clone().into());
        }
        let signed = match keys.sign(&self.claims, Some(lifetime), SystemTime::now()) {
            Err(SignError::KeyInTransit) => {
                let vault = Vault::from_env().context("the signing key is in Vault")?;
                keys.sign_with(&vault, &self.claims, Some(lifetime)).await?
            }
            signed => signed?,
        };
        let given = signed.expires_at.duration_since(signed.issued_at)?;
        if given < lifetime && lifetime != time::Duration::MAX {
            let given = Duration::from_seconds(given.as_secs().try_into()?);
            note(format!("warning: the token lasts {given}, the policy's ttl, since it must not outlive its key"));
        }
        say(signed.token)
    }
}

impl VerifyOptions {
    pub async fn run(self, connection: &Connection) -> Result<ExitCode> {
        let token = self.token()?;
        let policy = self.second.as_ref().map(|_| policy_name(&self.first)).transpose().map_err(anyhow::Error::msg)?;
        let loaded = KeySource { policy, dir: self.dir.clone() }.load(connection, true).await?;
        let checks = self.issuer.iter().fold(Checks::any_audience(), Checks::issuer);
        let checks = self.audience.iter().fold(checks, Checks::audience);
        let verdict = loaded.verify(&token, &checks);
        let (data, text) = match &verdict {
            Ok(verified) => {
                let (mut data, mut text) = loaded.accepted(verified);
                if let Some(audience) = verified.claims.get("aud").filter(|audience| !audience.is_null()) {
                    (data["audience"], data["audienceChecked"]) = (audience.clone(), json!(self.audience.is_some()));
                    let remark = if self.audience.is_some() { "" } else { " (not checked; --audience checks it)" };
                    text += &format!("\nAudience: {}{remark}", inline(audience.to_string()));
                }
                if let Some(suspicion) = loaded.suspicion(verified) {
                    let kid = inline(&verified.kid);
                    note(format!(
                        "warning: the token is suspect, because {suspicion}. The key {kid} may have been stolen"
                    ));
                    data["suspect"] = json!(suspicion.to_string());
                }
                (data, text)
            }
            Err(error) => {
                let why = inline(loaded.explain(error));
                (json!({"valid": false, "reason": why}), format!("Refused: {why}"))
            }
        };
        self.output.show(&data, &text)?;
        Ok(if verdict.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    /// Reads the token, and strips any `Authorization: Bearer` that was copied along with it.
    fn token(&self) -> Result<String> {
        let bytes = argument_or_input(self.second.as_ref().unwrap_or(&self.first), MAX_INPUT_BYTES)?;
        let text = keywheel_keys::decode_text(&bytes);
        let is_label = |word: &&str| ["authorization:", "bearer"].iter().any(|it| it.eq_ignore_ascii_case(word));
        Ok(text.split_whitespace().skip_while(is_label).collect::<Vec<_>>().join(" "))
    }
}

fn to_timestamp(time: SystemTime) -> Timestamp {
    time.try_into().unwrap_or(Timestamp::MAX)
}

impl Loaded {
    /// A revocation's deadline counts even if no operator has removed the key.
    fn verify(&self, token: &str, checks: &Checks) -> Result<Verified<Value>, VerifyError> {
        let verified = self.keys.verify::<Value>(token, checks, SystemTime::now())?;
        if self.revoked_at(&verified.kid).is_some_and(|at| at <= Timestamp::now()) {
            return Err(VerifyError::unknown_key(&verified.kid));
        }
        Ok(verified)
    }

    /// The status and the keys' own summary are written at different moments, so the earlier deadline counts.
    fn revoked_at(&self, kid: &str) -> Option<Timestamp> {
        let in_status = self.status.key_named(kid).and_then(|key| key.revoked_at.as_ref()).map(|at| at.0);
        let in_summary = self.summary.as_ref().and_then(|summary| summary.revoked_at(kid)).map(Into::into);
        in_status.into_iter().chain(in_summary).min()
    }

    fn suspicion(&self, Verified { claims, kid, expires_at, .. }: &Verified<Value>) -> Option<Suspicion> {
        let issued = claims["iat"].as_f64().map(|seconds| UnixTime(seconds as i64));
        self.times.as_ref()?.judge(kid, issued, (*expires_at).into(), Timestamp::now().into())
    }

    fn accepted(&self, verified: &Verified<Value>) -> (Value, String) {
        let Verified { claims, kid, is_current, expires_at, .. } = verified;
        let (now, expires_at) = (Timestamp::now(), to_timestamp(*expires_at));
        let key = self.status.keys.iter().find(|key| key.kid == **kid);
        let state = match key.map(|key| key.state) {
            _ if *is_current => "Current",
            Some(KeyState::Retired) => "Retired",
            Some(KeyState::Next) => "Next",
            _ => "not Current",
        };
        let deadline = key.and_then(|key| key.expires_at.as_ref());
        let until = deadline.map(|at| format!(", accepted until {}", when(at.0, now))).unwrap_or_default();
        (
            json!({"valid": true, "kid": kid, "current": is_current, "expiresAt": expires_at, "claims": claims}),
            format!(
                "Valid until {}\nKey:    {} ({state}{until})\nClaims: {claims}",
                when(expires_at, now),
                inline(kid)
            ),
        )
    }

    fn explain(&self, error: &VerifyError) -> String {
        let now = Timestamp::now();
        match error {
            VerifyError::Expired { at, .. } => format!("the token expired at {}", when(to_timestamp(*at), now)),
            VerifyError::NotYetValid { until, .. } => {
                format!("the token is not valid until {}", when(to_timestamp(*until), now))
            }
            VerifyError::UnknownKey { kid, .. } => match self.removal_reason(kid, now) {
                Some(removal_reason) => format!("its key {kid} {removal_reason}"),
                None => format!("{error}: it has expired, was revoked, or is not this policy's"),
            },
            VerifyError::WrongAudience => "the token is not for the audience that --audience names".into(),
            _ => error.to_string(),
        }
    }

    /// How a key came to be no longer accepted, if that is still on record.
    fn removal_reason(&self, kid: &str, now: Timestamp) -> Option<String> {
        let last = |action: Reason| {
            self.status.history.iter().rfind(|it| it.kid.as_deref() == Some(kid) && it.action == action.to_string())
        };
        if let Some(entry) = last(Reason::KeyRevoked) {
            let by = entry.requester().map(|by| format!(" by {by}")).unwrap_or_default();
            let why = entry.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
            return Some(format!("was revoked at {}{by}{why}", when(entry.at.0, now)));
        }
        if let Some(at) = self.revoked_at(kid).filter(|at| *at <= now) {
            return Some(format!("was revoked at {}", when(at, now)));
        }
        if let Some(entry) = last(Reason::KidDropped) {
            return Some(format!("was renamed, and that kid was dropped at {}", when(entry.at.0, now)));
        }
        let deadline = self.status.keys.iter().find(|key| key.kid == kid && key.state == KeyState::Expired);
        let expired = deadline.and_then(|key| key.expires_at.as_ref()).or(last(Reason::KeyExpired).map(|it| &it.at));
        expired.map(|at| format!("expired at {}", when(at.0, now)))
    }
}
