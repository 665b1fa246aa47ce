//! Reading a policy's objects, from the cache or from the API server.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use jiff::Timestamp;

use super::World;
use crate::{
    api::{
        names::{self, label},
        reason::{Finding, Reason},
    },
    operator::{
        Context,
        cache::{Cached, Source},
        cluster::ApiError,
        id::{Id, Kind},
        object::Object,
        output::{Output, Role, consents, grant_command},
        policy::{Policy, RawPolicy},
        restart::{Consumer, MAX_WORKLOADS},
        workload::Workload,
    },
    ring::Imported,
};

const READS_AT_ONCE: usize = 8;

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    context: &'a Context,
    live: bool,
}

impl<'a> Reader<'a> {
    pub fn cached(context: &'a Context) -> Self {
        Self { context, live: false }
    }

    pub fn live(context: &'a Context) -> Self {
        Self { context, live: true }
    }

    pub async fn get<T: Cached>(self, id: &Id) -> Result<Option<T>, ApiError> {
        let Context { cache, cluster, queue, .. } = self.context;
        if !self.live {
            return Ok(cache.get(id));
        }
        let object = cluster.get::<T>(id).await?;
        // The watch will not report what the cache already has, so other policies that it matters to are told here.
        if let Some(object) = &object {
            let trigger = crate::operator::queue::Trigger::Change;
            cache.put(id, object, Source::Reply).into_iter().for_each(|policy| queue.push(policy, trigger));
        }
        Ok(object)
    }

    /// What rotation does not wait for is read from the cache; writes to it are conditional all the same.
    fn when(self, holds: bool) -> Self {
        Self { live: self.live && holds, ..self }
    }

    /// Reads the ring last. An output can then be ahead of it only if the ring has gone back, and whatever another
    /// operator has delivered since makes this one's writes conflict.
    ///
    /// `untouched` says that nothing is known of the policy but itself. If its Secret does not exist either, the read of
    /// its ring is skipped: creating one fails if there is one.
    pub async fn gather(self, policy: Policy, untouched: bool) -> (World, Result<(), Finding>) {
        let mut world = World {
            policy,
            keyring: None,
            state: None,
            recovered: false,
            outputs: Vec::new(),
            strangers: Vec::new(),
            consumers: Vec::new(),
            crowded: false,
            imported: None,
            findings: Vec::new(),
        };
        let result = self.fill(&mut world, untouched).await;
        (world, result)
    }

    /// As [`Self::gather`], and then checks that the policy is still the same. Otherwise an operator that had stalled
    /// could apply an old spec to a new ring, with no write to conflict. `None` if the policy is gone, or going: what is
    /// deleted with it must not be rebuilt meanwhile.
    pub async fn gather_current(
        self,
        mut policy: Policy,
        untouched: bool,
    ) -> Result<Option<(World, Result<(), Finding>)>, ApiError> {
        while policy.meta.deletion_timestamp.is_none() {
            let (world, gathered) = self.gather(policy, untouched).await;
            // With no ring, there is nothing for an old spec to undo.
            if untouched && world.keyring.is_none() && world.state.is_none() {
                return Ok(Some((world, gathered)));
            }
            match self.get::<RawPolicy>(&world.policy.id).await? {
                Some(live) if live.meta().resource_version == world.policy.meta.resource_version => {
                    return Ok(Some((world, gathered)));
                }
                Some(live) => policy = live.into(),
                None => break,
            }
        }
        Ok(None)
    }

    async fn fill(self, world: &mut World, untouched: bool) -> Result<(), Finding> {
        let unavailable = |error: &ApiError| Reason::KeyringUnavailable.because(error.to_string());
        if let Some(finding) = &world.policy.unusable {
            return Err(finding.clone());
        }
        self.read_outputs(world).await;
        // Without the consumer Secret there is no telling whether the ring is an old backup.
        if let Some(error) = &world.outputs[0].failure {
            return Err(unavailable(error));
        }
        self.read_consumers(world).await;
        if !untouched || world.outputs[0].object.is_some() {
            world.keyring = self.get(&world.keyring_id()).await.map_err(|error| unavailable(&error))?;
        }
        world.open_keyring(Timestamp::now())?;
        self.read_import(world).await;
        if let Some(state) = world.state.as_ref().filter(|_| self.live) {
            for consumer in &mut world.consumers {
                consumer.inspect_pods(&self.context.cluster, &state.ring).await;
            }
        }
        Ok(())
    }

    async fn read_outputs(self, world: &mut World) {
        let (policy, cache) = (&world.policy, &self.context.cache);
        let secret = policy.id.beside(Kind::Secret, policy.spec.secret_name(&policy.meta.name));
        let published =
            policy.spec.config_map_name(&policy.meta.name).map(|name| policy.id.beside(Kind::ConfigMap, &name));
        let mut roles: Vec<(Role, Id)> = [(Role::Secret, secret)].into();
        roles.extend(published.map(|id| (Role::Published, id)));

        let own = roles.len();
        let keyring = policy.id.beside(Kind::Secret, &names::keyring(&policy.meta.name));
        let source = policy.spec.import.as_ref().map(|import| policy.id.beside(Kind::Secret, &import.secret_name));
        for id in cache.linked_to(&policy.id) {
            if id == keyring || Some(&id) == source.as_ref() || roles[..own].iter().any(|(_, own)| *own == id) {
                continue;
            }
            let Some(object) = cache.get::<Object>(&id).filter(|object| !object.is_keyring()) else { continue };
            let is_placeholder = object.metadata.label(label::FROM).is_some();
            match Role::of_placeholder(policy, &id).filter(|_| is_placeholder) {
                Some(role) => roles.push((role, id)),
                None if !is_placeholder => {
                    roles.extend(Output::was_filled_for(policy, &object).then_some((Role::Abandoned, id)));
                }
                None if Output::was_filled(&object) && !object.is_immutable() => roles.push((Role::Withdrawn, id)),
                None => world.strangers.push(object),
            }
        }
        roles.sort_by_key(|(role, _)| *role);

        let read = async |(role, id): (Role, Id)| match self.when(role.holds()).get::<Object>(&id).await {
            // A placeholder that has gone, or changed its labels, no longer subscribes.
            Ok(object) if role > Role::Published && object.as_ref()?.metadata.policy().as_ref() != Some(&policy.id) => {
                None
            }
            Ok(object) => Some(Output::new(policy, id, role, object)),
            Err(error) => Some(Output { failure: Some(error), ..Output::new(policy, id, role, None) }),
        };
        let reads: Vec<_> = roles.into_iter().map(read).collect();
        world.outputs =
            stream::iter(reads).buffered(READS_AT_ONCE).collect::<Vec<_>>().await.into_iter().flatten().collect();

        let shared = policy.spec.share.iter().flat_map(|share| share.public_keys.iter().chain(&share.secret));
        let unwatched = shared.filter(|namespace| *namespace != "*" && !self.context.options.watches(namespace));
        world.findings.extend(unwatched.map(|namespace| {
            let advice = "add it to the operator's watched namespaces";
            Reason::NamespaceNotWatched
                .because(format!("spec.share: placeholders in {namespace} cannot be seen; {advice}"))
        }));
    }

    async fn read_consumers(self, world: &mut World) {
        let mut found = BTreeMap::<Id, bool>::new();
        for output in world.outputs.iter().filter(|output| !output.role.is_emptied() && output.refusal.is_none()) {
            for id in self.context.cache.linked_to(&output.id) {
                *found.entry(id).or_default() |= output.role.holds();
            }
        }
        let mut found: Vec<(Id, bool)> = found.into_iter().collect();
        found.sort_by_key(|(_, holds)| !holds);
        world.crowded = found.get(MAX_WORKLOADS).is_some_and(|(_, holds)| *holds);
        found.truncate(MAX_WORKLOADS);

        for (id, holds) in found {
            let (workload, failure) = match self.when(holds).get::<Workload>(&id).await {
                Ok(workload) => (workload, None),
                Err(error) => (self.context.cache.get(&id), Some(error)),
            };
            if let Some(workload) = workload.filter(|workload| workload.metadata.label(label::RESTART) == Some("true"))
            {
                let mut consumer = Consumer::new(&world.policy.id, id, workload, holds);
                consumer.failure = failure;
                world.consumers.push(consumer);
            }
        }
    }

    /// A source that cannot be read stops no expiry or revocation, so its faults are findings and not errors.
    async fn read_import(self, world: &mut World) {
        let policy = &world.policy;
        let Some(import) = policy.spec.import.as_ref().filter(|import| import.follow || world.state.is_none()) else {
            return;
        };
        let id = policy.id.beside(Kind::Secret, &import.secret_name);
        let in_place = id == world.outputs[0].id;
        let imported = match self.get::<Object>(&id).await {
            Ok(Some(source)) if consents(policy, &source) => Imported::check_source(import, in_place, &policy.intent.templates)
                .and_then(|()| Imported::read(import, policy.spec.algorithm, in_place, |name| source.entry(name))),
            Ok(_) => Err(Reason::ConsentMissing.because(format!(
                "spec.import: {id} does not exist, or is not this policy's to read; once it exists, have its owner run: {}",
                grant_command(policy, &id)
            ))),
            Err(error) => Err(Reason::KeyringUnavailable.because(error.to_string())),
        };
        match imported {
            Ok(imported) => world.imported = Some(imported),
            Err(finding) => world.findings.push(finding),
        }
    }
}
