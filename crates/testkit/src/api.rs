//! Kubernetes objects as JSON, by kind and name. In-process, so it is cheap enough to poll.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::core::{ApiResource, GroupVersionKind};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use super::{Output, Run, command, items, keywheel, tool};

/// The runtime behind the harness, for tests that need to spawn tasks of their own.
pub fn runtime() -> &'static Runtime {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    &RUNTIME
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    runtime().block_on(future)
}

/// Why a request failed. `code` is the HTTP status, or 0 if there was no answer.
#[derive(Debug)]
pub struct Refusal {
    pub code: u16,
    pub message: String,
}

/// A client for one namespace. Kinds that have no namespace work through any.
#[derive(Clone)]
pub struct Api {
    client: kube::Client,
    kubeconfig: PathBuf,
    namespace: String,
}

impl Api {
    /// Connects as the user, and to the namespace, of a kubeconfig that the test made.
    pub fn connect(kubeconfig: &Path) -> Self {
        let mut file = Kubeconfig::read_from(kubeconfig).unwrap();
        // Naming a proxy keeps kube from reading one from the environment, and this one is dropped below.
        file.clusters[0].cluster.as_mut().unwrap().proxy_url = Some("http://unused.invalid".into());
        block_on(async {
            let mut config = kube::Config::from_custom_kubeconfig(file, &KubeConfigOptions::default()).await.unwrap();
            config.proxy_url = None;
            config.read_timeout = Some(Duration::from_secs(300));
            let namespace = config.default_namespace.clone();
            Self { client: config.try_into().unwrap(), kubeconfig: kubeconfig.into(), namespace }
        })
    }

    /// The name of the namespace.
    pub fn name(&self) -> &str {
        &self.namespace
    }

    /// A kubeconfig with this client's user and namespace.
    pub fn kubeconfig(&self) -> &Path {
        &self.kubeconfig
    }

    /// The client underneath, for watches and typed calls. Drive it with [`block_on`].
    pub fn client(&self) -> kube::Client {
        self.client.clone()
    }

    /// `program`, set up to use this client's user and namespace.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = command(program);
        let home = self.kubeconfig.with_file_name("home");
        command.env("KUBECONFIG", &self.kubeconfig).env("KUBERC", "off").current_dir(super::repository(""));
        command
            .envs(["KUBECACHEDIR", "HELM_CACHE_HOME", "HELM_CONFIG_HOME", "HELM_DATA_HOME"].map(|name| (name, &home)));
        command
    }

    pub fn kubectl(&self, args: &[&str]) -> Output {
        self.command(tool("kubectl")).args(args).run()
    }

    /// `kubectl apply -f -`
    pub fn kubectl_apply(&self, manifests: impl AsRef<[u8]>) -> Output {
        self.command(tool("kubectl")).args(["apply", "-f", "-"]).run_with_input(manifests)
    }

    pub fn helm(&self, args: &[&str]) -> Output {
        self.command(tool("helm")).args(args).run()
    }

    /// The command line under test.
    pub fn keywheel(&self, args: &[&str]) -> Output {
        self.command(keywheel().get_program()).args(args).run()
    }

    /// Any request, such as `request("PATCH", &(ns.path(kind, name) + "/status"), &patch)`.
    /// A PATCH is a merge patch, or a server-side apply if the path has `force=true`.
    pub fn request(&self, method: &str, path: &str, body: &Value) -> Result<Value, Refusal> {
        let content_type = match method {
            "PATCH" if path.contains("force=true") => "application/apply-patch+yaml",
            "PATCH" => "application/merge-patch+json",
            _ => "application/json",
        };
        let body = if body.is_null() { Vec::new() } else { body.to_string().into_bytes() };
        let request = http::Request::builder().method(method).uri(path).header("content-type", content_type);
        block_on(self.client.request(request.body(body).unwrap())).map_err(|error| match error {
            kube::Error::Api(status) => Refusal { code: status.code, message: status.message },
            other => Refusal { code: 0, message: format!("{other:?}") },
        })
    }

    /// The path of an object, or of its collection if `name` is empty.
    pub fn path(&self, kind: &str, name: &str) -> String {
        let (resource, namespaced) = resource(kind);
        let root = if resource.group.is_empty() { "api" } else { "apis" };
        let scope = if namespaced { format!("namespaces/{}/", self.namespace) } else { String::new() };
        format!("/{root}/{}/{scope}{}/{name}", resource.api_version, resource.plural).trim_end_matches('/').into()
    }

    /// The object, or `None` if it does not exist.
    #[track_caller]
    pub fn get(&self, kind: &str, name: &str) -> Option<Value> {
        match self.request("GET", &self.path(kind, name), &Value::Null) {
            Err(Refusal { code: 404, .. }) => None,
            found => Some(found.unwrap()),
        }
    }

    #[track_caller]
    pub fn list(&self, kind: &str) -> Vec<Value> {
        self.list_labelled(kind, "")
    }

    /// The objects that match a selector such as `app=web,tier=front`.
    #[track_caller]
    pub fn list_labelled(&self, kind: &str, selector: &str) -> Vec<Value> {
        let path = format!("{}?labelSelector={selector}", self.path(kind, ""));
        let mut objects = items(&self.request("GET", &path, &Value::Null).unwrap()["items"]).to_vec();
        // Lists leave the kind out, and writing an item back needs it.
        objects.iter_mut().for_each(|object| object["kind"] = json!(kind));
        objects
    }

    /// Creates an object. Here and below, `apiVersion` may be left out.
    #[track_caller]
    pub fn create(&self, object: Value) -> Value {
        self.try_create(object).unwrap()
    }

    pub fn try_create(&self, object: Value) -> Result<Value, Refusal> {
        self.write("POST", "", object)
    }

    /// Server-side apply: fields that an earlier `apply` set and this one leaves out are removed.
    #[track_caller]
    pub fn apply(&self, object: Value) -> Value {
        self.try_apply(object).unwrap()
    }

    pub fn try_apply(&self, object: Value) -> Result<Value, Refusal> {
        self.write("PATCH", "&force=true", object)
    }

    /// Replaces an object, on condition of its resourceVersion if it has one.
    #[track_caller]
    pub fn replace(&self, object: Value) -> Value {
        self.write("PUT", "", object).unwrap()
    }

    /// A JSON merge patch: `null` removes a field.
    #[track_caller]
    pub fn patch(&self, kind: &str, name: &str, patch: Value) -> Value {
        self.try_patch(kind, name, patch).unwrap()
    }

    pub fn try_patch(&self, kind: &str, name: &str, patch: Value) -> Result<Value, Refusal> {
        self.request("PATCH", &format!("{}?{WRITE_OPTIONS}", self.path(kind, name)), &patch)
    }

    /// Deletes an object that exists.
    #[track_caller]
    pub fn delete(&self, kind: &str, name: &str) {
        self.request("DELETE", &self.path(kind, name), &Value::Null).unwrap();
    }

    fn write(&self, method: &str, options: &str, mut object: Value) -> Result<Value, Refusal> {
        let kind = object["kind"].as_str().expect("the object has a kind");
        let name = if method == "POST" { "" } else { object["metadata"]["name"].as_str().expect("it has a name") };
        let path = format!("{}?{WRITE_OPTIONS}{options}", self.path(kind, name));
        object["apiVersion"] = json!(resource(kind).0.api_version);
        self.request(method, &path, &object)
    }
}

/// Strict, as kubectl is, so that a misspelt field fails its test instead of being dropped.
const WRITE_OPTIONS: &str = "fieldManager=test&fieldValidation=Strict";

/// Where a kind is served, and whether it has a namespace.
fn resource(kind: &str) -> (ApiResource, bool) {
    let (group, namespaced) = match kind {
        "JwtSecretPolicy" => ("keywheel.dev", true),
        "ConfigMap" | "Event" | "Pod" | "ResourceQuota" | "Secret" | "Service" | "ServiceAccount" => ("", true),
        "Namespace" | "Node" => ("", false),
        "ControllerRevision" | "DaemonSet" | "Deployment" | "ReplicaSet" | "StatefulSet" => ("apps", true),
        "CronJob" | "Job" => ("batch", true),
        "Lease" => ("coordination.k8s.io", true),
        "Role" | "RoleBinding" => ("rbac.authorization.k8s.io", true),
        "ClusterRole" | "ClusterRoleBinding" => ("rbac.authorization.k8s.io", false),
        "SubjectAccessReview" | "SelfSubjectRulesReview" => ("authorization.k8s.io", false),
        "CustomResourceDefinition" => ("apiextensions.k8s.io", false),
        "ValidatingAdmissionPolicy" | "ValidatingAdmissionPolicyBinding" => ("admissionregistration.k8s.io", false),
        _ => panic!("the harness does not know the kind {kind}: add it here, or use `request`"),
    };
    (ApiResource::from_gvk(&GroupVersionKind::gvk(group, "v1", kind)), namespaced)
}
