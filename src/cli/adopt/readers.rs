//! Finds the workloads that read the entries which are to be imported.

use keywheel_engine::resource::{
    Id, Kind, Workload,
    pod_spec::{Store, Use, Via},
};

use crate::cli::cluster::{Cluster, refused};

#[derive(Default)]
pub struct Readers {
    pub found: Vec<ReadingWorkload>,
    /// What could not be listed, and why.
    pub unseen: Vec<String>,
}

pub struct ReadingWorkload {
    pub kind: String,
    pub name: String,
    /// It takes a key from its environment or through a `subPath`, and so reads it only when it starts.
    pub reads_once: bool,
    /// The workload, if keywheel could restart it but for the label.
    pub unlabelled: Option<Id>,
}

impl Readers {
    /// A kind that the caller may not list is left out, since the policy is right without it.
    pub async fn find(cluster: &Cluster, secret: &str, entries: &[&str]) -> Self {
        let reads_once = |uses: Vec<Use>| {
            let uses = uses.into_iter().filter(|it| it.store == Store::Secret && it.name == secret);
            uses.filter(|it| it.entry.is_none_or(|entry| entries.contains(&entry))).map(|it| it.via != Via::Mount).max()
        };
        let reader = |id: Id, workload: &Workload| {
            Some(ReadingWorkload {
                reads_once: reads_once(workload.uses())?,
                kind: id.kind.to_string(),
                name: id.name().into(),
                unlabelled: Some(id).filter(|_| !workload.is_labelled()),
            })
        };
        let mut readers = Self::default();
        for kind in [Kind::Deployment, Kind::StatefulSet, Kind::DaemonSet] {
            match cluster.list::<Workload>(&cluster.namespace, kind).await {
                Ok(all) => readers.found.extend(all.iter().filter_map(|it| reader(it.metadata.id(kind), it))),
                Err(error) => readers.unseen.push(format!("{kind}s were not looked at: {error:#}")),
            }
        }
        // The pods show every other kind of owner. Rollouts are found in this way too, as the operator finds them.
        let pods = cluster.pods(&cluster.namespace).await;
        let pods = pods.map_err(|error| readers.unseen.push(format!("Pods were not looked at: {error:#}")));
        for pod in pods.iter().flatten() {
            let (kind, name) = pod.owner();
            let is_known = readers.found.iter().any(|reader| reader.kind == kind && reader.name == name);
            let Some(reads_once) = reads_once(pod.spec.uses()).filter(|_| !is_known) else { continue };
            let mut found = None;
            if let Some(id) = pod.workload().filter(|id| id.kind == Kind::Rollout) {
                match read_rollout(cluster, name).await {
                    Ok(rollout) => {
                        readers.leave_out_template_of(&rollout);
                        found = reader(id, &rollout);
                    }
                    Err(error) if refused(&error, 404) => {}
                    Err(error) => readers.unseen.push(format!("The Rollout {name} was not looked at: {error:#}")),
                }
            }
            let other = || ReadingWorkload { kind: kind.into(), name: name.into(), reads_once, unlabelled: None };
            readers.found.push(found.unwrap_or_else(other));
        }
        readers
    }

    /// A Deployment that only lends its template to a Rollout runs nothing, and needs no label of its own.
    fn leave_out_template_of(&mut self, rollout: &Workload) {
        let is_at_zero = rollout.referenced.as_ref().is_some_and(|it| it.is_at_zero());
        if let Some(id) = rollout.reference().filter(|_| is_at_zero) {
            self.found.retain(|reader| reader.kind != id.kind.names().1 || reader.name != id.name());
        }
    }
}

async fn read_rollout(cluster: &Cluster, name: &str) -> anyhow::Result<Workload> {
    let mut rollout: Workload = cluster.get(Kind::Rollout, name).await?;
    if let Some(id) = rollout.reference() {
        rollout.referenced = Some(cluster.get(id.kind, id.name()).await?);
    }
    Ok(rollout)
}
