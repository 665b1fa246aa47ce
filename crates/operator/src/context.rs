//! What the watches and the reconciles share.

use std::sync::Arc;

use keywheel_engine::resource::Id;

use super::{
    key_store::ExternalKeyStore,
    kubernetes::{Cache, Cached, Client, Identifier, Leftovers, PodLister, Rescue, SeenIn},
    options::Options,
    remote::Remotes,
    scheduling::{KeyGenerator, Queue, Rivals, Trigger},
    telemetry::{Events, Metrics},
};

pub struct Context {
    pub options: Options,
    pub client: Client,
    pub cache: Arc<Cache>,
    pub pods: PodLister,
    pub queue: Arc<Queue>,
    /// Absent if the operator has been given no Vault.
    pub key_store: Option<Arc<ExternalKeyStore>>,
    pub remotes: Remotes,
    pub rivals: Rivals,
    pub rescue: Rescue,
    pub leftovers: Leftovers,
    pub installation: Identifier,
    pub key_generator: KeyGenerator,
    pub events: Events,
    pub metrics: Arc<Metrics>,
}

impl Context {
    /// Notes the reply to a write by the running reconcile of `policy`, so that the write's echo on the watch causes no
    /// work.
    pub fn note_write(&self, policy: &Id, id: &Id, written: &impl Cached) {
        self.cache.put(id, written, SeenIn::Reply);
        self.queue.claim(policy, id, &written.meta().resource_version);
        // Others that the cache does not keep may be waiting for their turn.
        if self.cache.size_of_outlined(id).is_some() {
            self.queue.push(policy.clone(), Trigger::Change);
        }
    }
}
