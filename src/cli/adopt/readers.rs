//! Finds the workloads that read the entries which are to be imported.

use crate::{
    api::names::label,
    cli::cluster::Cluster,
    resource::{
        Kind, Workload,
        pod_spec::{Store, Use, Via},
    },
};

#[derive(Default)]
pub struct Readers {
    pub found: Vec<Reader>,
    /// What could not be listed, and why.
    pub unseen: Vec<String>,
}

pub struct Reader {
    pub kind: String,
    pub name: String,
    /// It takes a key from its environment or through a `subPath`, and so reads it only when it starts.
    pub reads_once: bool,
    /// keywheel could restart it, if it had the label.
    pub needs_label: bool,
}

impl Readers {
    /// A kind that the caller may not list is left out, since the policy is right without it.
    pub async fn find(cluster: &Cluster, secret: &str, entries: &[&str]) -> Self {
        let reads_once = |uses: Vec<Use>| {
            let uses = uses.into_iter().filter(|it| it.store == Store::Secret && it.name == secret);
            uses.filter(|it| it.entry.is_none_or(|entry| entries.contains(&entry))).map(|it| it.via != Via::Mount).max()
        };
        let mut readers = Self::default();
        for kind in [Kind::Deployment, Kind::StatefulSet, Kind::DaemonSet] {
            match cluster.list::<Workload>(kind).await {
                Ok(workloads) => readers.found.extend(workloads.iter().filter_map(|workload| {
                    Some(Reader {
                        reads_once: reads_once(workload.uses())?,
                        kind: kind.to_string(),
                        name: workload.metadata.name.clone(),
                        needs_label: workload.metadata.label(label::RESTART) != Some("true"),
                    })
                })),
                Err(error) => readers.unseen.push(format!("{kind}s were not looked at: {error:#}")),
            }
        }
        // The pods show every other kind of owner.
        let pods = cluster.pods(&cluster.namespace).await;
        for pod in
            pods.map_err(|error| readers.unseen.push(format!("Pods were not looked at: {error:#}"))).iter().flatten()
        {
            let (kind, name) = pod.owner();
            let is_known = readers.found.iter().any(|reader| reader.kind == kind && reader.name == name);
            if let Some(reads_once) = reads_once(pod.spec.uses()).filter(|_| !is_known) {
                readers.found.push(Reader { kind: kind.into(), name: name.into(), reads_once, needs_label: false });
            }
        }
        readers
    }
}
