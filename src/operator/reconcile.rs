//! One pass over one policy: gather, plan, store, deliver, report.

use std::{sync::Arc, time::Instant};

use futures::{StreamExt, stream};
use jiff::Timestamp;

use super::{
    Context,
    cache::Source,
    cluster::ApiError,
    events, forge,
    id::Id,
    object::Object,
    output::{Output, Role},
    policy::{Policy, RawPolicy},
    queue::Trigger,
    report::Report,
    world::{Reader, World},
};
use crate::{
    api::{
        names::label,
        reason::{Finding, Reason},
    },
    engine::{State, Step},
    jose::GeneratedKey,
    ring::{Record, UnixTime},
};

/// A rotation takes two rounds, one to decide and one to record its delivery. More mean that time keeps moving things.
const MAX_ROUNDS: usize = 6;
const WRITES_AT_ONCE: usize = 8;

/// When to look at the policy again, if nothing changes before.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    pub wake: Option<UnixTime>,
    /// After a back-off, since the fault can clear without any watch seeing it.
    pub retry: bool,
}

enum Failure {
    /// Something changed after it was read. Reading again is all that is needed, so it is not reported.
    Conflict,
    /// Not even the policy can be read or reported on.
    Api(ApiError),
    /// The ring cannot be read or stored.
    Found(Finding),
}

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        if error.is_conflict() { Self::Conflict } else { Self::Api(error) }
    }
}

pub async fn reconcile(context: &Arc<Context>, id: &Id, trigger: Trigger) -> Outcome {
    let started = Instant::now();
    let (result, outcome) = match visit(context, id, trigger).await {
        Ok(outcome) => (if outcome.retry { "error" } else { "ok" }, outcome),
        Err(Failure::Conflict) => ("conflict", Outcome { wake: None, retry: true }),
        Err(Failure::Found(_)) => ("error", Outcome { wake: None, retry: true }),
        Err(Failure::Api(error)) => {
            tracing::warn!(namespace = id.namespace(), policy = id.name(), %error, "retrying");
            ("error", Outcome { wake: None, retry: true })
        }
    };
    tracing::debug!(namespace = id.namespace(), policy = id.name(), ?trigger, result, "reconciled");
    context.metrics.reconciled(result, started.elapsed());
    outcome
}

async fn visit(context: &Arc<Context>, id: &Id, trigger: Trigger) -> Result<Outcome, Failure> {
    let generated_keys = context.forge.collect(id);
    let Some(cached) = context.cache.get::<RawPolicy>(id).map(Policy::from) else {
        return Ok(forget(context, id).await);
    };
    let untouched =
        trigger != Trigger::Check && cached.status.conditions.is_empty() && context.cache.linked_to(id).is_empty();
    if trigger != Trigger::Check
        && !untouched
        && let Some(outcome) = idle(context, cached.clone()).await
    {
        return Ok(outcome);
    }
    let Some((world, gathered)) = Reader::live(context).gather_current(cached, untouched).await? else {
        return Ok(Outcome::default());
    };
    let mut pass = Pass { context, world, generated_keys, records: Vec::new(), notices: Vec::new() };
    let result = match gathered {
        Ok(()) => pass.converge().await,
        Err(finding) => Err(Failure::Found(finding)),
    };
    pass.report(result).await
}

/// The outcome, if the cache shows that there is nothing to write. That takes no request.
async fn idle(context: &Context, policy: Policy) -> Option<Outcome> {
    let (world, gathered) = Reader::cached(context).gather(policy, false).await;
    let step = gathered.and_then(|()| world.decide(&[], false, Timestamp::now())).ok()?;
    let (report, outcome) = (Report::of(&world, &step), outcome(&world, &step));
    if outcome.retry || world.has_work(&step) || report.is_news(&world.policy) {
        return None;
    }
    report.observe(context, &world.policy);
    events::refuse(context, &world.policy.id, &world.strangers).await;
    Some(outcome)
}

/// The policy is deleted, never was, or is another shard's. Its Secrets and its subscribers' copies stay as they are.
async fn forget(context: &Context, id: &Id) -> Outcome {
    context.metrics.forget(id);
    context.events.settle(id);
    let would_see_it = context.options.selector.is_none() && context.options.watches(id.namespace());
    let linked = context.cache.linked_to(id).into_iter().filter_map(|id| context.cache.get::<Object>(&id));
    let waiting =
        linked.filter(|it| would_see_it && it.metadata.label(label::FROM).is_some() && !Output::was_filled(it));
    events::refuse(context, id, &waiting.collect::<Vec<_>>()).await;
    Outcome::default()
}

fn outcome(world: &World, step: &Step) -> Outcome {
    use Reason::{ConsentMissing, KeyringUnavailable, OutputFailed, RolloutBlocked};
    let unwatched =
        |it: &Finding| matches!(it.reason, ConsentMissing | KeyringUnavailable | OutputFailed | RolloutBlocked);
    let failed = world.outputs.iter().any(|output| output.failure.is_some());
    Outcome { wake: step.upcoming.wake, retry: failed || step.findings.iter().any(unwatched) }
}

struct Pass<'a> {
    context: &'a Arc<Context>,
    world: World,
    generated_keys: Vec<GeneratedKey>,
    /// What is stored and has yet to be raised.
    records: Vec<Record>,
    /// Repairs and restarts, each with the version that it wrote.
    notices: Vec<(Finding, String)>,
}

impl Pass<'_> {
    /// Plans, stores and delivers until a plan changes nothing. Nothing is delivered before it is stored.
    async fn converge(&mut self) -> Result<Step, Failure> {
        let mut damaged = self.damaged_outputs();
        if !self.world.recovered {
            self.records = self.backlog();
        }
        for round in 0..MAX_ROUNDS {
            let step = self.plan(round > 0).await.map_err(Failure::Found)?;
            let Some(state) = &step.state else { return Ok(step) };
            let stored = self.store(state, &step.records).await?;
            if round > 0 && !stored {
                return Ok(step);
            }
            self.deliver(state, &std::mem::take(&mut damaged)).await?;
            self.restart(state).await?;
        }
        Err(Failure::Conflict)
    }

    async fn plan(&mut self, tried: bool) -> Result<Step, Finding> {
        loop {
            let step = self.world.decide(&self.generated_keys, tried, Timestamp::now())?;
            match step.keys_needed {
                Some(keys_needed) if keys_needed.urgent || !keys_needed.kind.is_slow() => {
                    while self.generated_keys.iter().filter(|spare| spare.kind == keys_needed.kind).count()
                        < keys_needed.count
                    {
                        self.generated_keys.push(forge::make(keys_needed.kind).await?);
                    }
                }
                Some(keys_needed) => {
                    forge::order(self.context, &self.world.policy.id, keys_needed);
                    return Ok(step);
                }
                None => return Ok(step),
            }
        }
    }

    /// Returns whether there was anything to store.
    async fn store(&mut self, state: &State, records: &[Record]) -> Result<bool, Failure> {
        let Some(object) = self.world.keyring_update(&state.ring) else { return Ok(false) };
        // Even a write that fails may have landed, so its keys are never offered again.
        self.generated_keys.clear();
        let keyring =
            write(self.context, &self.world.keyring_id(), &object).await.map_err(|error| match error.into() {
                Failure::Api(error) => Failure::Found(Reason::KeyringUnavailable.because(error.to_string())),
                other => other,
            })?;
        if self.world.recovered {
            self.records = self.backlog();
        }
        for record in records.iter().filter(|record| record.action == Reason::KeyExpired) {
            let rings = self.world.state.iter().map(|before| &before.ring);
            let key = rings.filter_map(|ring| ring.find(record.kid.as_ref()?)).next();
            let retired_at = key.and_then(|(_, key)| key.retired_at(&state.ring.settings));
            self.context.metrics.expired(&self.world.policy.id, retired_at.map(|at| (record.at.0 - at.0).max(0)));
        }
        self.records.extend_from_slice(records);
        self.world.stored(keyring, state.clone());
        Ok(true)
    }

    /// Writes every output that differs. One that fails does not keep the others waiting.
    async fn deliver(&mut self, state: &State, damaged: &[Id]) -> Result<(), Failure> {
        let (context, trusting) = (self.context, self.world.is_trusting());
        let World { policy, outputs, .. } = &mut self.world;
        let updates = outputs.iter_mut().filter_map(|output| Some((output.update(policy, state, trusting)?, output)));
        let writes: Vec<_> =
            updates.map(async |(object, output)| (write(context, &output.id, &object).await, output)).collect();
        let mut conflict = false;
        for (result, output) in stream::iter(writes).buffer_unordered(WRITES_AT_ONCE).collect::<Vec<_>>().await {
            match result {
                Ok(object) => {
                    if damaged.contains(&output.id) {
                        let message = format!("{} was deleted or edited, and is rebuilt; {}", output.id, signer(state));
                        self.notices
                            .push((Reason::OutputRepaired.because(message), object.metadata.resource_version.clone()));
                    }
                    output.object = Some(object);
                }
                Err(error) if error.is_conflict() && output.role.holds() => conflict = true,
                // The watch brings whatever changed it, and another pass with that.
                Err(error) if error.is_conflict() => {}
                Err(error) => output.failure = Some(error),
            }
        }
        if conflict { Err(Failure::Conflict) } else { Ok(()) }
    }

    async fn restart(&mut self, state: &State) -> Result<(), Failure> {
        let World { consumers, outputs, .. } = &mut self.world;
        let mut conflict = false;
        for consumer in consumers {
            let Some(patch) = consumer.patch(state, outputs) else { continue };
            match self.context.cluster.merge(&consumer.id, &patch).await {
                Ok(workload) => {
                    consumer.workload = workload;
                    let message =
                        format!("restarted {}, as an entry that it reads changed; {}", consumer.id, signer(state));
                    let version = consumer.workload.metadata.resource_version.clone();
                    self.notices.push((Reason::WorkloadRestarted.because(message), version));
                }
                Err(error) if error.is_conflict() => conflict |= consumer.holds,
                Err(error) => consumer.failure = Some(error),
            }
        }
        if conflict { Err(Failure::Conflict) } else { Ok(()) }
    }

    /// What was stored is raised however the pass ended. The status comes last, as it marks the records as raised.
    async fn report(self, result: Result<Step, Failure>) -> Result<Outcome, Failure> {
        let (context, policy) = (self.context, &self.world.policy);
        events::audit(context, policy, &self.records).await;
        for (notice, version) in &self.notices {
            events::announce(context, policy, notice, version).await;
        }
        match result {
            // Its first keys are being made.
            Ok(step) if step.state.is_none() && step.keys_needed.is_some() => Ok(Outcome::default()),
            Ok(step) => {
                let published = Report::of(&self.world, &step).publish(context, policy).await;
                events::refuse(context, &policy.id, &self.world.strangers).await;
                match published {
                    Ok(()) => Ok(outcome(&self.world, &step)),
                    Err(error) if error.is_conflict() => Err(Failure::Conflict),
                    // A status that cannot be written must not make a deadline wait for the back-off.
                    Err(error) => {
                        tracing::warn!(namespace = policy.id.namespace(), policy = policy.id.name(), %error, "retrying");
                        Ok(Outcome { retry: true, ..outcome(&self.world, &step) })
                    }
                }
            }
            Err(Failure::Found(finding)) => {
                Report::failure(policy, finding.clone()).publish(context, policy).await?;
                Err(Failure::Found(finding))
            }
            Err(other) => Err(other),
        }
    }

    fn backlog(&self) -> Vec<Record> {
        let history = self.world.state.as_ref().map(|state| state.ring.history.as_slice());
        self.context.events.backlog(&self.world.policy, history.unwrap_or_default())
    }

    /// The outputs that the operator left whole, and somebody else has since deleted or edited.
    fn damaged_outputs(&self) -> Vec<Id> {
        let Some(state) = &self.world.state else { return Vec::new() };
        let was_whole = |output: &&Output| match output.revision() {
            Some(revision) => revision == state.ring.revision && !output.role.is_emptied(),
            None => output.role <= Role::Published && self.world.policy.was_delivered(),
        };
        let outputs =
            self.world.outputs.iter().filter(was_whole).filter(|output| !output.holds_entries(&state.rendered));
        outputs.map(|output| output.id.clone()).collect()
    }
}

fn signer(state: &State) -> String {
    format!("{} signs", state.ring.current.as_ref().map_or("no key", |key| &key.kid))
}

/// Creates `object`, or replaces the version of it that was read.
async fn write(context: &Context, id: &Id, object: &Object) -> Result<Object, ApiError> {
    let written: Object = match object.metadata.resource_version.as_str() {
        "" => context.cluster.create(id, object).await?,
        _ => context.cluster.update(id, object).await?,
    };
    context.cache.put(id, &written, Source::Reply);
    Ok(written)
}
