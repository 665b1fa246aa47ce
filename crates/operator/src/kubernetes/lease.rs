//! Leader election. It saves work and keeps two replicas from reporting the same metrics. Safety does not depend on it,
//! but on conditional writes.
//!
//! kube has no leader election, and the crate kube-leader-election writes the Lease unconditionally, so two candidates
//! can both believe that they won.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::{
    api::coordination::v1::{self, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta},
};
use keywheel_engine::resource::{Id, Kind};
use keywheel_plumbing::jittered;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{ApiError, Client};

/// Names this process among the replicas, even if two share a host.
pub fn identity() -> String {
    let host = std::env::var("HOSTNAME").unwrap_or_else(|_| "keywheel".into());
    format!("{host:.100}_{:08x}", rand::random::<u32>())
}

pub struct Lease {
    client: Client,
    id: Id,
    identity: String,
    seconds: u32,
    /// The Lease as last seen, and since when it has looked so. The times inside it are not used,
    /// because they come from another machine's clock.
    seen: Option<(v1::Lease, Instant)>,
    /// When the last successful claim was sent.
    claimed: Instant,
}

impl Lease {
    pub fn new(client: Client, namespace: &str, name: &str, identity: &str, seconds: u32) -> Self {
        let id = Id::new(Kind::Lease, namespace, name);
        Self { client, id, identity: identity.into(), seconds, seen: None, claimed: Instant::now() }
    }

    fn duration(&self) -> Duration {
        Duration::from_secs(self.seconds.into())
    }

    pub async fn acquire(&mut self) {
        tracing::info!(lease = %self.id, identity = self.identity, "waiting for the Lease");
        loop {
            let pause = match self.claim().await {
                Ok(true) => return tracing::info!("leading"),
                Err(error) if !error.is_conflict() => {
                    tracing::warn!(%error, "retrying");
                    self.duration() / 5
                }
                _ => Duration::from_millis(500),
            };
            sleep(jittered(pause)).await;
        }
    }

    /// Renews the Lease, and returns once it can no longer be sure of holding it.
    pub async fn keep_renewing(&mut self) {
        loop {
            let give_up = self.claimed + self.duration() * 2 / 3;
            let pause = self.duration() / 5;
            sleep(jittered(pause)).await;
            let renew = async {
                loop {
                    match timeout(pause.max(Duration::from_secs(1)), self.claim()).await {
                        Ok(Ok(held)) => return held,
                        Ok(Err(error)) => tracing::warn!(%error, "retrying"),
                        Err(_) => tracing::warn!("renewing the Lease is taking too long; retrying"),
                    }
                    sleep(jittered(pause / 4)).await;
                }
            };
            if timeout_at(give_up, renew).await != Ok(true) {
                return;
            }
        }
    }

    /// Lets a standby take over at once.
    pub async fn release(&mut self) {
        let release = async {
            let lease = self.client.get::<v1::Lease>(&self.id).await?;
            if let Some(mut lease) = lease.filter(|lease| holder(lease) == Some(&self.identity)) {
                lease.spec.get_or_insert_default().holder_identity = None;
                self.client.update::<v1::Lease>(&self.id, &lease).await?;
            }
            Ok::<_, ApiError>(())
        };
        if !matches!(timeout(Duration::from_secs(2), release).await, Ok(Ok(()))) {
            tracing::warn!("cannot release the Lease; a standby takes over when it runs out");
        }
    }

    /// Takes or renews the Lease, unless another holds it.
    async fn claim(&mut self) -> Result<bool, ApiError> {
        let sent = Instant::now();
        let Some(mut lease) = self.client.get::<v1::Lease>(&self.id).await? else {
            let metadata = ObjectMeta { name: Some(self.id.name().into()), ..Default::default() };
            self.client.create::<v1::Lease>(&self.id, &v1::Lease { metadata, spec: Some(self.renewed(None)) }).await?;
            self.claimed = sent;
            return Ok(true);
        };
        let since = match self.seen.take() {
            Some((old, since)) if old.spec == lease.spec => since,
            _ => Instant::now(),
        };
        self.seen = Some((lease.clone(), since));
        let lasts = lease.spec.as_ref().and_then(|spec| spec.lease_duration_seconds).map_or(0, i32::unsigned_abs);
        if holder(&lease).is_some_and(|holder| *holder != self.identity) && since.elapsed().as_secs() < lasts.into() {
            return Ok(false);
        }
        lease.spec = Some(self.renewed(lease.spec.take()));
        self.client.update::<v1::Lease>(&self.id, &lease).await?;
        self.claimed = sent;
        Ok(true)
    }

    fn renewed(&self, old: Option<LeaseSpec>) -> LeaseSpec {
        let now = Some(MicroTime(Timestamp::now()));
        let mut spec = old.unwrap_or_default();
        if spec.holder_identity.replace(self.identity.clone()).as_ref() != Some(&self.identity) {
            spec.acquire_time.clone_from(&now);
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        LeaseSpec { renew_time: now, lease_duration_seconds: self.seconds.try_into().ok(), ..spec }
    }
}

fn holder(lease: &v1::Lease) -> Option<&String> {
    lease.spec.as_ref()?.holder_identity.as_ref().filter(|holder| !holder.is_empty())
}
