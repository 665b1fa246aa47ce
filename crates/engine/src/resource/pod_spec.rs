//! Works out which Secrets and ConfigMaps a pod reads, and how it reads them.
//!
//! The types here declare only the fields of a pod's spec that are needed for that. The full `PodSpec` would fill the
//! operator's cache, add megabytes of decoders to the image, and could fail to decode on a value that keywheel never
//! uses.

use serde::{Deserialize, Serialize};

use super::Id;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Store {
    Secret,
    ConfigMap,
}

/// How a container receives a Secret or a ConfigMap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Via {
    /// A volume mount, which the kubelet keeps up to date.
    Mount,
    /// A `subPath` mount, whose contents are fixed when the container starts.
    SubPath,
    /// An environment variable, whose value is fixed when the container starts.
    Env,
}

/// One way in which a container reads a Secret or a ConfigMap.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Use<'a> {
    pub store: Store,
    pub name: &'a str,
    /// The entry that the container reads, or `None` if it reads every entry.
    pub entry: Option<&'a str>,
    pub via: Via,
    /// The volume that it is mounted from, unless it is in the environment.
    volume: Option<&'a str>,
}

impl Use<'_> {
    /// Whether it reads `id`, given that the pod is in the same namespace.
    pub fn is_of(&self, id: &Id) -> bool {
        id.kind == self.store.into() && id.name() == self.name
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ContainerKind {
    /// It runs beside the app: an ordinary container, a native sidecar or an ephemeral container.
    Running,
    /// It runs to its end before the app starts.
    Init,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PodSpec {
    containers: Vec<Container>,
    init_containers: Vec<Container>,
    #[serde(skip_serializing)]
    ephemeral_containers: Vec<Container>,
    volumes: Vec<Volume>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Container {
    pub name: String,
    /// `Always` makes an init container a native sidecar.
    #[serde(skip_serializing)]
    restart_policy: Option<String>,
    env: Vec<EnvVar>,
    env_from: Vec<SecretOrConfigMap>,
    volume_mounts: Vec<Mount>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct EnvVar {
    value_from: Option<SecretOrConfigMap>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Mount {
    name: String,
    sub_path: String,
    sub_path_expr: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Volume {
    name: String,
    secret: Option<Reference>,
    config_map: Option<Reference>,
    projected: Projected,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Projected {
    sources: Option<Vec<SecretOrConfigMap>>,
}

/// A variable's source, an item of `envFrom`, or a projected volume's source. They differ only in their fields' names.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct SecretOrConfigMap {
    #[serde(alias = "secretKeyRef", alias = "secretRef")]
    secret: Option<Reference>,
    #[serde(alias = "configMapKeyRef", alias = "configMapRef")]
    config_map: Option<Reference>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct Reference {
    #[serde(alias = "secretName")]
    name: String,
    key: Option<String>,
    items: Vec<KeyToPath>,
    #[serde(skip_serializing)]
    optional: Option<bool>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct KeyToPath {
    key: String,
    path: String,
}

impl PodSpec {
    pub fn containers(&self) -> impl Iterator<Item = (&Container, ContainerKind)> {
        let running = self.containers.iter().chain(&self.ephemeral_containers).map(|it| (it, ContainerKind::Running));
        running.chain(self.init_containers.iter().map(|container| match container.restart_policy.as_deref() {
            Some("Always") => (container, ContainerKind::Running),
            _ => (container, ContainerKind::Init),
        }))
    }

    /// The Secrets and ConfigMaps that a pod with this spec reads, in `namespace`.
    pub fn sources(&self, namespace: &str) -> Vec<Id> {
        let mut sources: Vec<Id> = self.uses().iter().map(|it| Id::new(it.store.into(), namespace, it.name)).collect();
        sources.dedup();
        sources
    }

    /// Drops the variables, volumes and mounts that give a container none of the objects for which `matters` is true.
    pub(super) fn keep_uses_of(&mut self, matters: impl Fn(Store, &str) -> bool) {
        fn keep<T>(list: &mut Vec<T>, is_kept: impl Fn(&T) -> bool) {
            list.retain(is_kept);
            list.shrink_to_fit();
        }
        let is_kept = |(store, reference): (Store, &Reference)| matters(store, &reference.name);
        let is_read = |source: &SecretOrConfigMap| stores(&source.secret, &source.config_map).any(is_kept);
        keep(&mut self.volumes, |volume| volume.references().any(is_kept));
        for container in
            self.containers.iter_mut().chain(&mut self.init_containers).chain(&mut self.ephemeral_containers)
        {
            keep(&mut container.env, |variable| variable.value_from.as_ref().is_some_and(is_read));
            keep(&mut container.env_from, is_read);
            keep(&mut container.volume_mounts, |mount| self.volumes.iter().any(|volume| volume.name == mount.name));
        }
    }

    /// The entries that the volume of `usage` cannot do without, of the object that `usage` reads.
    pub fn required_items(&self, usage: &Use) -> Vec<&str> {
        let references =
            self.volumes.iter().filter(|it| Some(it.name.as_str()) == usage.volume).flat_map(Volume::references);
        let required = references
            .filter(|(store, it)| (*store, &*it.name) == (usage.store, usage.name) && it.optional != Some(true));
        required.flat_map(|(_, it)| it.items.iter().map(|item| item.key.as_str())).collect()
    }

    /// What any of the pod's containers reads. A volume that no container mounts does not count.
    pub fn uses(&self) -> Vec<Use<'_>> {
        distinct(self.containers().flat_map(|(container, _)| self.uses_of(container)).collect())
    }

    pub fn uses_of<'a>(&'a self, container: &'a Container) -> Vec<Use<'a>> {
        let variables = container.env.iter().filter_map(|variable| variable.value_from.as_ref());
        let env = variables.chain(&container.env_from).flat_map(|it| stores(&it.secret, &it.config_map));
        let env =
            env.map(|(store, it)| Use { store, name: &it.name, entry: it.key.as_deref(), via: Via::Env, volume: None });
        distinct(env.chain(container.volume_mounts.iter().flat_map(|mount| self.mounted(mount))).collect())
    }

    fn mounted<'a>(&'a self, mount: &'a Mount) -> Vec<Use<'a>> {
        // The kubelet keeps a volume's files in `..data`, so a path may go through that.
        let path = mount.sub_path.trim_start_matches("./").trim_start_matches("..data/").trim_end_matches('/');
        let sub_path = Some(path).filter(|path| !["", ".", "..data"].contains(path));
        // A `subPath` that is the volume's own folder follows its changes, but one that is `..data` does not.
        let is_whole_volume = ["", ".", "./"].contains(&mount.sub_path.as_str()) && mount.sub_path_expr.is_empty();
        let via = if is_whole_volume { Via::Mount } else { Via::SubPath };
        let shown = |item: &&KeyToPath| sub_path.is_none_or(|path| std::path::Path::new(&item.path).starts_with(path));
        let mut uses = Vec::new();
        for volume in self.volumes.iter().filter(|volume| volume.name == mount.name) {
            for (store, Reference { name, items, .. }) in volume.references() {
                let of = |entry| Use { store, name, entry, via, volume: Some(&volume.name) };
                if items.is_empty() {
                    uses.push(of(sub_path));
                }
                uses.extend(items.iter().filter(shown).map(|item| of(Some(&item.key))));
            }
        }
        uses
    }
}

impl Volume {
    fn references(&self) -> impl Iterator<Item = (Store, &Reference)> {
        let projected = self.projected.sources.iter().flatten().flat_map(|it| stores(&it.secret, &it.config_map));
        stores(&self.secret, &self.config_map).chain(projected)
    }
}

fn stores<'a>(
    secret: &'a Option<Reference>,
    config_map: &'a Option<Reference>,
) -> impl Iterator<Item = (Store, &'a Reference)> {
    secret.iter().map(|it| (Store::Secret, it)).chain(config_map.iter().map(|it| (Store::ConfigMap, it)))
}

/// Removes duplicates. The sort also puts all the uses of one object next to each other, which callers may rely on.
fn distinct(mut uses: Vec<Use>) -> Vec<Use> {
    uses.sort_unstable();
    uses.dedup();
    uses
}
