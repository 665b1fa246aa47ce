//! Argo Rollouts for the tests, and the part of their controller for those that do not run the real one.

use crate::{pods::scene::Scene, steps::*};
use serde_json::{Value, json};

const API_VERSION: &str = "argoproj.io/v1alpha1";
pub const CRD: &str = "rollouts.argoproj.io";

/// Where a Rollout has its pod template: in its own spec, or in an object of this kind that it refers to.
#[derive(Clone, Copy, PartialEq)]
pub enum Template {
    Inline,
    In(&'static str),
}

/// Which object has the restart label.
#[derive(Clone, Copy, PartialEq)]
pub enum Label {
    Nowhere,
    OnRollout,
    OnReferenced,
    OnTemplate,
}

/// A Rollout's name, template and label, for each way of asking for restarts.
pub const LABELLED: [(&str, Template, Label); 7] = [
    ("inline-own", Template::Inline, Label::OnRollout),
    ("inline-template", Template::Inline, Label::OnTemplate),
    ("ref-own", Template::In("Deployment"), Label::OnRollout),
    ("ref-deployment", Template::In("Deployment"), Label::OnReferenced),
    ("ref-template", Template::In("Deployment"), Label::OnTemplate),
    ("ref-replicaset", Template::In("ReplicaSet"), Label::OnReferenced),
    ("ref-podtemplate", Template::In("PodTemplate"), Label::OnTemplate),
];

/// Installs a CRD that has the names and the status of the real one, and checks no field.
pub fn install_minimal_crd(api: &Api) {
    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    let version =
        json!({"name": "v1alpha1", "served": true, "storage": true, "schema": schema, "subresources": {"status": {}}});
    let names = json!({"kind": "Rollout", "plural": "rollouts"});
    let spec = json!({"group": "argoproj.io", "scope": "Namespaced", "names": names, "versions": [version]});
    let created = api.try_create(json!({"kind": "CustomResourceDefinition", "metadata": {"name": CRD}, "spec": spec}));
    // Another test may have been first.
    assert!(created.as_ref().err().is_none_or(|refusal| refusal.code == 409), "{created:?}");
    wait_until("the CRD of Rollouts", || api.request("GET", &collection(api), &Value::Null).is_ok());
}

fn collection(api: &Api) -> String {
    format!("/apis/{API_VERSION}/namespaces/{}/rollouts", api.name())
}

pub struct Rollout {
    api: Api,
    pub name: String,
    /// The Rollout as it would be in git.
    manifest: Value,
    template: Value,
}

impl Rollout {
    /// Creates a Rollout of one pod, and any object that it refers to. That has the same name, and runs no pods.
    pub fn create(api: &Api, (name, place, label): (&str, Template, Label), pod: Value) -> Self {
        let labels = |at| if label == at { json!({"keywheel.dev/restart": "true"}) } else { json!({}) };
        let mut template = json!({"metadata": {"labels": labels(Label::OnTemplate)}, "spec": pod});
        template["metadata"]["labels"]["app"] = json!(name);
        let selector = json!({"matchLabels": {"app": name}});
        let mut spec = json!({"replicas": 1, "selector": selector, "strategy": {"canary": {}}});
        if let Template::In(kind) = place {
            let metadata = json!({"name": name, "labels": labels(Label::OnReferenced)});
            let (api_version, mut object) = match kind {
                "PodTemplate" => ("v1", json!({"template": template})),
                _ => ("apps/v1", json!({"spec": {"replicas": 0, "selector": selector, "template": template}})),
            };
            (object["apiVersion"], object["kind"], object["metadata"]) = (json!(api_version), json!(kind), metadata);
            api.kubectl_apply(object.to_string()).success();
            spec["workloadRef"] = json!({"apiVersion": api_version, "kind": kind, "name": name});
        } else {
            spec["template"] = template.clone();
        }
        let metadata = json!({"name": name, "labels": labels(Label::OnRollout)});
        let manifest = json!({"apiVersion": API_VERSION, "kind": "Rollout", "metadata": metadata, "spec": spec});
        let rollout = Self { api: api.clone(), name: name.into(), manifest, template };
        rollout.deploy();
        rollout
    }

    fn path(&self) -> String {
        format!("{}/{}", collection(&self.api), self.name)
    }

    pub fn get(&self) -> Value {
        self.api.request("GET", &self.path(), &Value::Null).unwrap()
    }

    pub fn patch(&self, patch: Value) {
        self.api.request("PATCH", &self.path(), &patch).unwrap();
    }

    pub fn patch_status(&self, status: Value) {
        self.api.request("PATCH", &(self.path() + "/status"), &json!({"status": status})).unwrap();
    }

    pub fn restart_at(&self) -> Option<i64> {
        self.get()["spec"].get("restartAt").map(seconds)
    }

    pub fn pods(&self) -> Vec<Value> {
        self.api.list_labelled("Pod", &format!("app={}", self.name))
    }

    /// Applies its manifest on the server, and takes every field in that by force, as a GitOps tool does.
    fn deploy(&self) -> Value {
        self.api.request("PATCH", &(self.path() + "?fieldManager=gitops&force=true"), &self.manifest).unwrap()
    }

    /// Checks that applying its manifest again would change nothing, and then that it does change nothing.
    #[track_caller]
    pub fn assert_no_drift(&self) {
        let mut diff = self.api.command(crate::tool("kubectl"));
        diff.args(["diff", "--server-side", "--field-manager=gitops", "-f", "-"]);
        let before = self.get();
        diff.run_with_input(self.manifest.to_string()).success();
        let after = self.deploy();
        assert_eq!(
            (&after["spec"], &after["metadata"]["generation"]),
            (&before["spec"], &before["metadata"]["generation"])
        );
    }
}

/// The controller's part, as its documentation gives it.
impl Rollout {
    /// Creates a Rollout with its first ReplicaSet, and runs its pod.
    pub fn running(scene: &Scene, shape: (&str, Template, Label), pod: Value) -> Self {
        // One that is made in the same second as a change of the keys may predate it, and is restarted when it is found.
        crate::next_second();
        let rollout = Self::create(scene, shape, pod);
        rollout.add_replica_set("stable");
        scene.await_running(1, &rollout.name);
        rollout
    }

    /// Adds a ReplicaSet of one pod, as for a new revision whose template has this hash.
    pub fn add_replica_set(&self, hash: &str) {
        let (mut template, uid) = (self.template.clone(), self.get()["metadata"]["uid"].take());
        template["metadata"]["labels"]["rollouts-pod-template-hash"] = json!(hash);
        let owner =
            json!({"apiVersion": API_VERSION, "kind": "Rollout", "name": self.name, "uid": uid, "controller": true});
        self.api.create(json!({
            "kind": "ReplicaSet",
            "metadata": {"name": format!("{}-{hash}", self.name), "ownerReferences": [owner]},
            "spec": {"selector": {"matchLabels": template["metadata"]["labels"]}, "template": template},
        }));
        self.patch_status(json!({"observedGeneration": "1", "availableReplicas": 1}));
    }

    /// Once `spec.restartAt` has passed, deletes the pods that were created before it, and reports the restart as done.
    pub fn sync(&self) {
        let rollout = self.get();
        let Some(at) = rollout["spec"].get("restartAt").filter(|at| **at != rollout["status"]["restartedAt"]) else {
            return;
        };
        if seconds(at) <= now() {
            let old =
                self.pods().into_iter().filter(|pod| seconds(&pod["metadata"]["creationTimestamp"]) < seconds(at));
            old.for_each(|pod| self.api.delete("Pod", &text(&pod["metadata"]["name"])));
            self.patch_status(json!({"restartedAt": at}));
        }
    }

    /// Reports the restart as done without deleting a pod, which is how the controller would cancel it.
    pub fn give_up_restart(&self) {
        self.patch_status(json!({"restartedAt": self.get()["spec"]["restartAt"]}));
    }
}
