//! One test's part of a cluster.

use std::ops::Deref;

use serde_json::{Value, json};

use super::{Api, Cluster, Launch, invariants, items, wait_until};

/// A new namespace in the shared cluster.
pub fn namespace() -> Namespace {
    Cluster::shared().namespace()
}

/// A namespace, and the administrator's [`Api`] for it.
///
/// Dropping it checks the status of each policy in it. It is not deleted, which would only cost CPU.
pub struct Namespace {
    api: Api,
    cluster: Cluster,
}

impl Namespace {
    pub(super) fn create(cluster: &Cluster, name: &str) -> Self {
        cluster.create(json!({"kind": "Namespace", "metadata": {"name": name}}));
        let api = cluster.in_namespace(name);
        // Pods need it, and the controller that makes it may be late or absent.
        api.apply(json!({"kind": "ServiceAccount", "metadata": {"name": "default"}}));
        Self { api, cluster: cluster.clone() }
    }

    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// `keywheel operator`, watching this namespace with the rights that the chart gives it.
    pub fn operator(&self) -> Launch {
        Launch::new(self, "operator", "keywheel")
    }

    /// The RBAC rules that the chart gives the operator.
    pub fn chart_rules(&self) -> Vec<Value> {
        items(&self.get("ClusterRole", "keywheel").unwrap()["rules"]).to_vec()
    }

    /// Those rules, less one verb.
    pub fn chart_rules_without(&self, verb: &str) -> Vec<Value> {
        let mut rules = self.chart_rules();
        rules.iter_mut().for_each(|rule| rule["verbs"].as_array_mut().unwrap().retain(|allowed| allowed != verb));
        rules
    }

    /// [`Self::operator`], as the ServiceAccount `limited` with just these rules.
    pub fn operator_with_rules(&self, rules: &[Value]) -> Launch {
        self.user("limited", json!(rules));
        self.operator().account(self.name(), "limited")
    }

    /// Gives that operator these rules instead.
    pub fn change_rules(&self, rules: &[Value]) {
        self.grant(self.name(), "limited", json!(rules));
    }

    /// `keywheel serve`, with the rights that the chart gives it.
    pub fn serve(&self) -> Launch {
        Launch::new(self, "serve", "keywheel-serve")
    }

    /// A client for a new ServiceAccount, `system:serviceaccount:NAMESPACE:NAME`, with just these RBAC rules here.
    pub fn user(&self, name: &str, rules: Value) -> Api {
        self.create(json!({"kind": "ServiceAccount", "metadata": {"name": name}}));
        self.grant(self.name(), name, rules);
        let token = self.cluster.token(self.name(), name);
        Api::connect(&self.cluster.write_kubeconfig(self.cluster.server(), &token, self.name()))
    }
}

impl Api {
    /// Gives a ServiceAccount these RBAC rules here, and waits until they are in force.
    pub fn grant(&self, account_namespace: &str, account: &str, rules: Value) {
        let metadata = json!({"name": format!("test-{account}")});
        self.apply(json!({"kind": "Role", "metadata": metadata, "rules": rules}));
        self.apply(json!({
            "kind": "RoleBinding", "metadata": metadata,
            "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": metadata["name"]},
            "subjects": [{"kind": "ServiceAccount", "namespace": account_namespace, "name": account}],
        }));
        let Some(rule) = items(&rules).first() else { return };
        let review = json!({"kind": "SubjectAccessReview", "spec": {
            "user": format!("system:serviceaccount:{account_namespace}:{account}"),
            "resourceAttributes": {
                "namespace": self.name(), "group": rule["apiGroups"][0], "resource": rule["resources"][0],
                "name": rule["resourceNames"][0], "verb": rule["verbs"][0],
            },
        }});
        wait_until("the new rights", || self.create(review.clone())["status"]["allowed"] == true);
    }
}

impl Deref for Namespace {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        // The test may have stopped the API server or deleted the CRD.
        let policies = match self.request("GET", &self.path("JwtSecretPolicy", ""), &Value::Null) {
            Err(refusal) if [0, 404].contains(&refusal.code) || std::thread::panicking() => return,
            policies => policies.unwrap(),
        };
        let policies = items(&policies["items"]);
        let describe = |policy: &Value| format!("status of {}: {}", policy["metadata"]["name"], policy["status"]);
        if std::thread::panicking() {
            policies.iter().take(5).for_each(|policy| eprintln!("--- {}", describe(policy)));
            return;
        }
        for policy in policies {
            let broken = invariants::violations(policy);
            assert!(broken.is_empty(), "these do not hold: {broken:?}\n{}", describe(policy));
        }
    }
}
