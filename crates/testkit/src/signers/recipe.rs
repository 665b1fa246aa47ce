//! A recipe's manifests, in a namespace with an operator of its own.

use crate::{Entries, Namespace, Operator, items, namespace, program::recipe, text};
use serde_json::{Value, json};

use super::pods::Container;

/// The policy's `ttl` in these tests.
pub const TTL_SECONDS: u64 = 3;

pub fn manifest(folder: &str, file: &str) -> Value {
    serde_saphyr::from_str(&recipe(&format!("{folder}/{file}"), &[])).unwrap()
}

pub struct Recipe {
    _operator: Operator,
    pub ns: Namespace,
    /// The name of the policy and of its Secret.
    pub name: String,
    folder: &'static str,
}

impl Recipe {
    /// Applies a recipe's policy, with seconds in place of its hours.
    pub fn apply(folder: &'static str) -> Self {
        Self::apply_edited(folder, |_| {})
    }

    /// The same, with a mistake that `edit` makes in the policy's spec.
    pub fn apply_edited(folder: &'static str, edit: impl FnOnce(&mut Value)) -> Self {
        let recipe = Self::without_policy(folder);
        let mut policy = manifest(folder, "policy.yaml");
        policy["spec"]["ttl"] = format!("{TTL_SECONDS}s").into();
        policy["spec"]["propagationDelay"] = json!("1s");
        policy["spec"]["retentionFactor"] = json!(1);
        edit(&mut policy["spec"]);
        recipe.ns.apply(policy);
        recipe.ns.ready(&recipe.name);
        recipe
    }

    /// Only the namespace and its operator, for an app that has yet to move to keywheel.
    pub fn without_policy(folder: &'static str) -> Self {
        let ns = namespace();
        let name = text(&manifest(folder, "policy.yaml")["metadata"]["name"]);
        Self { _operator: ns.operator().start(), ns, name, folder }
    }

    /// Checks that the policy also works with the durations that it is shipped with.
    pub fn assert_works_as_shipped(&self) {
        self.ns.policy("as-shipped", manifest(self.folder, "policy.yaml")["spec"].take());
        self.ns.ready("as-shipped");
        assert_eq!(self.ns.condition("as-shipped", "Degraded"), None);
    }

    /// Applies the recipe's Deployment. One replica is enough, since a rollout starts the new pod before it stops the old.
    pub fn deploy(&self) {
        let mut deployment = manifest(self.folder, "app.yaml");
        deployment["spec"]["replicas"] = json!(1);
        // The pod would not start without these. The test gives the program its settings in another way.
        for volume in items(&deployment["spec"]["template"]["spec"]["volumes"]) {
            if let Some(config_map) = volume.get("configMap") {
                self.ns.apply(json!({"kind": "ConfigMap", "metadata": {"name": config_map["name"]}}));
            }
        }
        self.ns.apply(deployment);
    }

    pub fn secret(&self) -> Entries {
        self.ns.entries(&self.name)
    }

    /// What the Deployment's container would get if it started now.
    pub fn container(&self) -> Container {
        Container::new(&manifest(self.folder, "app.yaml")["spec"]["template"]["spec"], &self.secret())
    }
}
