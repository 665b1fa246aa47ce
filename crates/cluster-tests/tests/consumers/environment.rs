//! Apps that read their keys from the environment, and that the operator restarts.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value, json};
use testkit::pods::kubelet::{Kubelet, variables};
use testkit::{steps::*, traffic::Traffic};

use crate::app::{App, python};
use crate::recipe::{Pace, manifest};
use crate::traffic::{Pod, exchange, has_survived_enough, keep_up};

const PACE: Pace = Pace { ttl: 3, propagation_delay: 1, interval: Some(2) };
/// With two replicas, a rollout then outlasts the `propagationDelay`, so only waiting for it is safe.
const START_UP: Duration = Duration::from_secs(1);

struct Workload {
    _operator: Operator,
    ns: Namespace,
    policy: String,
    /// The variables that the app's code reads.
    variables: [&'static str; 2],
    kubelet: Kubelet,
    /// The process of each pod, and when it started.
    pods: BTreeMap<String, (Pod, Instant)>,
    traffic: Traffic,
}

impl Workload {
    /// Starts a recipe with two replicas. Its schedule starts only when they are up, so that it has a "before".
    fn start(recipe: &str, variables: [&'static str; 2]) -> Self {
        let (ns, _operator) = start();
        let policy = Pace { interval: None, ..PACE }.apply(&ns, &format!("{recipe}/policy.yaml"));
        let mut deployment = manifest(&format!("{recipe}/app.yaml"));
        deployment["spec"]["replicas"] = json!(2);
        ns.apply(deployment);
        let (kubelet, pods) = (Kubelet::with_probes(&ns), BTreeMap::new());
        let mut workload = Self { _operator, ns, policy, variables, kubelet, pods, traffic: Traffic::default() };
        workload.await_rollout();
        workload
    }

    fn round(&mut self) {
        let as_of = SystemTime::now();
        self.kubelet.sync();
        let secret = self.kubelet.secret(&self.policy);
        self.kubelet.run(&mut self.pods, |name, spec| {
            let mut legacy = python("crates/cluster-tests/tests/consumers/apps/legacy.py");
            legacy.arg(PACE.ttl.to_string()).arg("env").args(self.variables).envs(variables(spec, &secret));
            let signs_with = secret["current.kid"].clone();
            (Pod { name: name.into(), signs_with, app: App::spawn(&mut legacy) }, Instant::now())
        });
        for (pod, _) in self.pods.values().filter(|(_, started)| started.elapsed() >= START_UP) {
            self.kubelet.pass_probe(&pod.name);
        }
        exchange(&mut self.traffic, as_of, PACE.ttl, self.pods.values_mut().map(|(pod, _)| pod));
    }

    fn await_rollout(&mut self) {
        wait_until("the rollout", || {
            self.round();
            let Value::Object(deployment) = self.ns.list("Deployment").remove(0) else { unreachable!() };
            let status = &deployment["status"];
            status["observedGeneration"] == deployment["metadata"]["generation"]
                && ["replicas", "updatedReplicas", "readyReplicas"].iter().all(|count| status[count] == 2)
        });
    }

    fn survives_rotations(&mut self) {
        keep_up(|| {
            self.round();
            has_survived_enough(&self.traffic)
        });
    }
}

#[test]
fn an_unmodified_two_key_app_refuses_no_valid_token() {
    let mut workload = Workload::start("two-keys", ["JWT_SECRET", "JWT_SECRET_PREVIOUS"]);
    workload.ns.apply(PACE.policy("two-keys/policy.yaml"));
    workload.survives_rotations();
}

#[test]
fn an_internal_secret_rotates_once_for_each_deploy_and_no_valid_token_is_refused() {
    let mut workload = Workload::start("per-deploy", ["INTERNAL_JWT_SECRET_CURRENT", "INTERNAL_JWT_SECRET_PREVIOUS"]);
    let mut deploys = 0;
    keep_up(|| {
        assert!(workload.traffic.tally.rotations() <= deploys);
        if workload.traffic.tally.rotations() == deploys {
            deploys += 1;
            let commit = format!("commit-{deploys}");
            workload.ns.edit(&workload.policy, json!({"rotation": {"trigger": commit}}));
            let template = json!({"metadata": {"annotations": {"example.com/commit": commit}}});
            workload.ns.patch("Deployment", "orders", json!({"spec": {"template": template}}));
        }
        workload.round();
        has_survived_enough(&workload.traffic)
    });
}

#[test]
fn a_one_key_app_holds_up_a_rotation_and_loses_tokens_if_one_is_forced() {
    let mut workload = Workload::start("one-key", ["JWT_SECRET", "JWT_SECRET_PREVIOUS"]);
    workload.ns.edit(&workload.policy, json!({"suspend": false, "rotation": {"interval": "2s"}}));
    wait_until("the rotation to wait", || {
        workload.round();
        workload.ns.condition(&workload.policy, "Degraded").is_some_and(|degraded| degraded["reason"] == "TooFewSlots")
    });
    assert!(workload.traffic.tally.rotations() == 0 && workload.traffic.tally.refusals.is_empty());

    workload.ns.annotate(&workload.policy, "keywheel.dev/force-rotate", "1");
    keep_up(|| {
        workload.round();
        !workload.traffic.tally.refusals.is_empty()
    });
    assert!(workload.traffic.tally.rotations() > 0, "{:?}", workload.traffic.tally.refusals);
}

#[test]
fn a_one_key_app_keeps_its_key_while_suspended_and_rotates_safely_after_the_steps_to_two_keys() {
    let mut workload = Workload::start("one-key", ["JWT_SECRET", "JWT_SECRET_PREVIOUS"]);
    let name = workload.policy.clone();
    let first = workload.ns.entries(&name);
    assert_eq!(first["JWT_EXPIRATION_MS"], format!("{}000", PACE.ttl));

    PACE.apply(&workload.ns, "one-key/two-keys.yaml");
    let mut containers = manifest("one-key/app.yaml")["spec"]["template"]["spec"]["containers"].take();
    let variable = "JWT_SECRET_PREVIOUS";
    let second = json!({"name": variable, "valueFrom": {"secretKeyRef": {"name": name, "key": variable}}});
    containers[0]["env"] = [items(&containers[0]["env"]), &[second]].concat().into();
    workload.ns.patch("Deployment", &name, json!({"spec": {"template": {"spec": {"containers": containers}}}}));
    // Two rollouts have now taken longer than the interval.
    workload.await_rollout();
    assert_eq!(workload.ns.entries(&name)["JWT_SECRET"], first["JWT_SECRET"]);

    workload.ns.edit(&name, json!({"suspend": false}));
    workload.survives_rotations();
}
