//! The command line's client for the API server, which acts with the caller's own rights. Every call has a timeout, and
//! every error says how to fix it.

use std::{pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use k8s_openapi::{NamespaceResourceScope, api::authentication::v1::SelfSubjectReview};
use keywheel_api::{JwtSecretPolicy, validate::is_object_name};
use keywheel_engine::resource::{Id, Kind, Pod};
use keywheel_plumbing::{Connection, Throttle};
use kube::{
    Api, Client, Resource,
    api::{GetParams, ListParams, Patch, PatchParams, PostParams},
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::time::{Instant, error::Elapsed, timeout_at};

use super::screen::note;

/// The command line has a field manager of its own. GitOps tools remove the fields that kubectl's manager owns, and the
/// operator's manager is for the operator's own writes.
pub const FIELD_MANAGER: &str = "keywheel-cli";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
/// How long one request may wait in all because the API server is busy.
const MAX_WAIT: Duration = Duration::from_secs(90);

/// The API server's refusal of a request.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    code: u16,
    /// True if the reply names an object. That tells a 404 for a missing policy from a 404 for a missing CRD.
    is_about_object: bool,
    message: String,
}

/// Whether `error` is a refusal with this HTTP status.
pub fn refused(error: &anyhow::Error, code: u16) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.code == code)
}

/// Turns a 404 into `Ok(None)`.
pub fn present<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if refused(&error, 404) => Ok(None),
        other => other.map(Some),
    }
}

#[derive(Deserialize)]
struct ItemList<T> {
    items: Vec<T>,
}

fn requests(kind: Kind, namespace: &str) -> kube::core::Request {
    kube::core::Request::new(kind.collection_path(namespace))
}

pub struct Cluster {
    client: Client,
    throttle: Arc<Throttle>,
    server: String,
    pub namespace: String,
}

impl Cluster {
    pub async fn connect(connection: &Connection) -> Result<Self> {
        let config = connection.config().await?;
        let (server, namespace) = (config.cluster_url.to_string(), config.default_namespace.clone());
        ensure!(is_object_name(&namespace), "{namespace:?} is not the name of a namespace");
        let throttle = Throttle::new(config.service(), |pause| {
            note(format!("waiting: the API server is busy, and asks for {}s", pause.as_secs()))
        });
        Ok(Self { client: throttle.client(MAX_WAIT), throttle, server, namespace })
    }

    /// The API for the objects of one namespace, or of all namespaces if `namespace` is `None`.
    pub fn api<K>(&self, namespace: Option<&str>) -> Api<K>
    where
        K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
    {
        namespace.map_or_else(|| Api::all(self.client.clone()), |name| Api::namespaced(self.client.clone(), name))
    }

    pub async fn call<T>(&self, request: impl Future<Output = kube::Result<T>>) -> Result<T> {
        let unreachable = |why: &str| {
            anyhow!("cannot reach the cluster at {}: {why}; check the network, --kubeconfig and --context", self.server)
        };
        match self.with_timeout(request).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(kube::Error::Api(status))) => {
                let advice = match status.code {
                    401 => "; log in to the cluster again",
                    403 if status.message.contains(" cannot ") => "; ask the cluster's administrator for that right",
                    429 => "; the API server is too busy, so try again later",
                    _ => "",
                };
                let is_about_object = status.details.as_ref().is_some_and(|details| !details.name.is_empty());
                Err(Refusal { code: status.code, is_about_object, message: format!("{}{advice}", status.message) }
                    .into())
            }
            // The parser's message is left out, because it may quote the contents of a Secret.
            Ok(Err(kube::Error::SerdeError(_))) => {
                Err(anyhow!("cannot read the cluster's reply; use the release of keywheel that the cluster runs"))
            }
            Ok(Err(error)) => Err(unreachable(&anyhow!(error).root_cause().to_string())),
            Err(_) => Err(unreachable(&format!("no answer in {REQUEST_TIMEOUT:?}"))),
        }
    }

    /// The time that the API server asks a request to wait does not count against it.
    async fn with_timeout<T>(&self, request: impl Future<Output = T>) -> Result<T, Elapsed> {
        let (mut request, mut since) = (pin!(request), Instant::now());
        loop {
            let reply = timeout_at(since + REQUEST_TIMEOUT, &mut request).await;
            match self.throttle.last_pause_end() {
                Some(end) if reply.is_err() && end > since => since = end,
                _ => return reply,
            }
        }
    }

    pub async fn policy(&self, name: &str) -> Result<JwtSecretPolicy> {
        self.call(self.api(Some(&self.namespace)).get(name)).await.map_err(|error| self.explain(error, name))
    }

    pub async fn policies(&self, namespace: Option<&str>) -> Result<Vec<JwtSecretPolicy>> {
        let list = self.call(self.api(namespace).list(&ListParams::default())).await;
        Ok(list.map_err(|error| self.explain(error, ""))?.items)
    }

    /// Rewrites a 404 to say whether the policy or the CRD is missing. Any other error is returned as it is.
    fn explain(&self, mut error: anyhow::Error, name: &str) -> anyhow::Error {
        if let Some(Refusal { code: 404, is_about_object, message }) = error.downcast_mut() {
            *message = if *is_about_object {
                let advice = "`keywheel status -A` lists the policies, and -n picks a namespace";
                format!("there is no policy {name} in the namespace {}; {advice}", self.namespace)
            } else {
                let advice = "install keywheel's Helm chart, or check --context";
                format!("the cluster at {} has no JwtSecretPolicy CRD; {advice}", self.server)
            };
        }
        error
    }

    /// The pods of a namespace that have not finished.
    pub async fn pods(&self, namespace: &str) -> Result<Vec<Pod>> {
        let request = requests(Kind::Pod, namespace).list(&ListParams::default().fields(Pod::UNFINISHED))?;
        Ok(self.call(self.client.request::<ItemList<Pod>>(request)).await?.items)
    }

    /// An object of this namespace, as one of the engine's own types.
    pub async fn get<T: DeserializeOwned>(&self, kind: Kind, name: &str) -> Result<T> {
        self.get_by_id(&Id::new(kind, &self.namespace, name)).await
    }

    pub async fn get_by_id<T: DeserializeOwned>(&self, id: &Id) -> Result<T> {
        self.call(self.client.request(requests(id.kind, id.namespace()).get(id.name(), &GetParams::default())?)).await
    }

    pub async fn list<T: DeserializeOwned>(&self, namespace: &str, kind: Kind) -> Result<Vec<T>> {
        let request = requests(kind, namespace).list(&ListParams::default())?;
        Ok(self.call(self.client.request::<ItemList<T>>(request)).await?.items)
    }

    /// Sends a JSON merge patch.
    pub async fn merge<K>(&self, namespace: &str, name: &str, patch: &Value, dry_run: bool) -> Result<K>
    where
        K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
        K: Clone + std::fmt::Debug + DeserializeOwned,
    {
        let params = PatchParams { dry_run, field_manager: Some(FIELD_MANAGER.into()), ..Default::default() };
        self.call(self.api(Some(namespace)).patch(name, &params, &Patch::Merge(patch))).await
    }

    /// Sends the operations of a JSON patch.
    pub async fn patch_policy(&self, name: &str, operations: Vec<Value>) -> Result<()> {
        let params = PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..Default::default() };
        let patch = Patch::<()>::Json(serde_json::from_value(operations.into())?);
        self.call(self.api::<JwtSecretPolicy>(Some(&self.namespace)).patch(name, &params, &patch)).await.map(drop)
    }

    /// The caller's user name, as the API server sees it.
    pub async fn caller(&self) -> Result<String> {
        let reviews = Api::<SelfSubjectReview>::all(self.client.clone());
        let review = self.call(reviews.create(&PostParams::default(), &SelfSubjectReview::default())).await?;
        review.status.and_then(|status| status.user_info?.username).context("the API server named no user")
    }
}
