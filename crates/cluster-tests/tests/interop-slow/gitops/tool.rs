//! A GitOps tool, with the manifests that it has been given for one namespace.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::Value;
use testkit::{Output, program::install, repository, steps::*};

pub const CHART: &str = "examples/gitops/chart";
pub const SHOP: &str = "JwtSecretPolicy/shop";

/// What a step says of each object, by `Kind/name`.
pub type Report = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tool {
    Kustomization,
    /// The helm command deploys, and Flux's code looks for drift.
    HelmRelease,
    /// With these sync and compare options.
    ArgoCd(&'static [&'static str]),
}

pub const ARGO_CD: Tool = Tool::ArgoCd(&[]);
pub const ARGO_CD_SERVER_SIDE_APPLY: Tool = Tool::ArgoCd(&["ServerSideApply=true"]);
pub const ARGO_CD_SERVER_SIDE_DIFF: Tool = Tool::ArgoCd(&["ServerSideApply=true", "ServerSideDiff=true"]);

pub struct App {
    pub tool: Tool,
    pub manifests: Vec<Value>,
    /// Whether the tool has the health check from examples/gitops.
    pub has_health_check: bool,
    api: Api,
    program: PathBuf,
}

impl App {
    pub fn new(tool: Tool, api: &Api) -> Self {
        let name = if matches!(tool, Tool::ArgoCd(_)) { "argocd" } else { "flux" };
        let program = install(name).join("bin").join(name);
        Self { tool, manifests: Vec::new(), has_health_check: true, api: api.clone(), program }
    }

    /// Renders the example chart as the manual says to for this tool. A Helm release is also deployed.
    pub fn commit(&mut self, revision: &str, image: &str) {
        let trigger = match self.tool {
            Tool::ArgoCd(_) => argo_cd_parameter().replace("$ARGOCD_APP_REVISION", revision),
            _ => format!("keys.trigger={revision}"),
        };
        let values = format!("--set=image={image},replicas=1,keys.ttl=1s,keys.propagationDelay=1s,keys.minInterval=0s");
        let helm = |verb: &[&str]| self.api.helm(&[verb, &["shop", CHART, &values, "--set-string", &trigger]].concat());
        let rendered = if self.tool == Tool::HelmRelease {
            helm(&["upgrade", "--install"]).success();
            self.api.helm(&["get", "manifest", "shop"])
        } else {
            helm(&["template"])
        };
        self.manifests = serde_saphyr::from_multiple(&rendered.success()).unwrap();
    }

    pub fn manifest(&mut self, kind: &str) -> &mut Value {
        self.manifests.iter_mut().find(|manifest| manifest["kind"] == kind).unwrap()
    }

    pub fn try_step(&self, step: &str) -> Output {
        let mut command = self.api.command(&self.program);
        match self.tool {
            Tool::HelmRelease if step == "diff" => command.arg("-release=shop"),
            Tool::ArgoCd(options) => command
                .args(options.iter().map(|option| format!("-option={option}")))
                .args(self.has_health_check.then_some("-health=examples/gitops/argocd/health.lua")),
            _ => command.args(self.has_health_check.then_some("-kustomization=examples/gitops/flux/shop.yaml")),
        };
        let documents: String = self.manifests.iter().map(|manifest| format!("---\n{manifest}\n")).collect();
        command.arg(step).run_with_input(documents)
    }

    #[track_caller]
    fn step(&self, step: &str) -> Report {
        serde_json::from_str(&self.try_step(step).success()).unwrap()
    }

    /// Applies the manifests, whether or not they have changed. Flux leaves a Helm release alone unless it has drifted.
    #[track_caller]
    pub fn sync(&self) {
        if self.tool != Tool::HelmRelease {
            self.step("sync");
        }
    }

    #[track_caller]
    pub fn drift(&self) -> Report {
        self.step("diff")
    }

    #[track_caller]
    pub fn assert_no_drift(&self) {
        assert_eq!(self.drift(), Report::new(), "{:?}", self.tool);
    }

    /// The health of the policy `shop`, in Argo CD's words.
    #[track_caller]
    pub fn health(&self) -> String {
        match self.step("health").get(SHOP).map_or("not judged", String::as_str) {
            "Current" => "Healthy",
            "InProgress" => "Progressing",
            "Failed" => "Degraded",
            other => other,
        }
        .into()
    }
}

/// The one Helm parameter of the manual's Application, as `NAME=VALUE`.
fn argo_cd_parameter() -> String {
    let manual = std::fs::read_to_string(repository("docs/gitops.md")).unwrap();
    let blocks = manual.split("```yaml").skip(1).map(|rest| rest.split("```").next().unwrap());
    let mut objects = blocks.map(|block| serde_saphyr::from_str::<Value>(block).unwrap());
    let spec = objects.find(|object| object["kind"] == "Application").unwrap()["spec"].take();
    assert_eq!(spec.as_object().unwrap().len(), 1, "the manual has settings that this test does not follow: {spec}");
    let [parameter] = items(&spec["source"]["helm"]["parameters"]) else { panic!("{spec}") };
    assert_eq!(parameter["forceString"], true);
    format!("{}={}", text(&parameter["name"]), text(&parameter["value"]))
}

/// Runs `look` while the operator is stopped, so that whatever changes meanwhile is the tool's doing.
pub fn while_stopped<T>(operator: &Operator, look: impl FnOnce() -> T) -> T {
    operator.signal("STOP");
    let seen = look();
    operator.signal("CONT");
    seen
}
