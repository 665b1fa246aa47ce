//! An upgrade of two clusters from the second release, with a replica and with workloads that read the keys.

use std::path::Path;

use serde_json::{Value, json};
use testkit::{Cluster, binary, pods::specs::env_from, steps::*, workload::workload_object};

use crate::release::*;

const PLACEHOLDERS: &str = "region-eu";

/// The namespace `prod` of one cluster, with the policy `auth` and a Deployment that is restarted for its keys.
struct Region {
    ns: Namespace,
    operator: Operator,
    flags: Vec<String>,
}

impl Region {
    fn start(release: &Release, cluster: &Cluster, flags: Vec<String>) -> Self {
        let ns = cluster.namespace_named("prod");
        let metadata = json!({"name": "app", "labels": {"keywheel.dev/restart": "true"}});
        let mut app = workload_object("Deployment", metadata, env_from());
        app["spec"]["replicas"] = json!(0);
        ns.create(app);
        Self { operator: run(&ns, &release.program, &flags), ns, flags }
    }

    fn upgrade(&mut self) {
        self.operator.kill();
        upgrade_chart(&self.ns, "--reset-then-reuse-values");
        self.operator = run(&self.ns, binary().as_ref(), &self.flags);
        // The new release shows that it has opened the ring by giving the keys' thumbprints.
        wait_until("the new status", || self.ns.status("auth")["keys"][0]["thumbprint"].is_string());
    }

    /// The entries of every output in the cluster, and the generation of the Deployment.
    fn what_apps_have(&self) -> Vec<Value> {
        let generation = self.ns.get("Deployment", "app").unwrap()["metadata"]["generation"].take();
        [outputs(&self.ns), vec![generation]].concat()
    }
}

fn run(ns: &Namespace, program: &Path, flags: &[String]) -> Operator {
    ns.operator().program(program).cluster_wide().args(&flags.iter().map(String::as_str).collect::<Vec<_>>()).start()
}

fn await_in_step(owner: &Region, replica: &Region) {
    wait_until("the replica to be up to date", || {
        let (status, theirs) = (owner.ns.ready("auth"), replica.ns.ready("auth"));
        let listed = &status["replicas"][0];
        listed.is_object() && listed["behindSince"].is_null() && theirs["nextKid"] == status["nextKid"]
    });
}

fn rotate(owner: &Region, replica: &Region) {
    owner.ns.rotate("auth");
    await_in_step(owner, replica);
}

#[test]
fn an_upgrade_with_live_policies_and_replicas_changes_no_entry_and_restarts_nothing() {
    let release = Release::of(SECOND);
    let (us, eu) = (release.install(), release.install());
    let mut owner = Region::start(&release, &us, Vec::new());
    let mut replica = Region::start(&release, &eu, vec![format!("--allow-remote={}", us.server())]);

    // This is how that release's manual sets a replica up.
    let example = |name: &str| std::fs::read_to_string(release.dir.join("examples/regions").join(name)).unwrap();
    let more = "  propagationDelay: 1s\n  publish: {issuer: https://keys.example.com}\n";
    owner.ns.kubectl_apply(example("owner.yaml") + more).success();
    owner.ns.kubectl_apply(example("placeholder.yaml")).success();
    let authority = std::fs::read_to_string(us.ca_file()).unwrap();
    let token = us.token(PLACEHOLDERS, "replica");
    replica.ns.app_secret("owner", Some("auth"), &[("server", us.server()), ("ca.crt", &authority), ("token", &token)]);
    replica.ns.kubectl_apply(example("replica.yaml")).success();
    await_in_step(&owner, &replica);
    let sign = |region: &Region| region.ns.command(&release.program).args(["sign", "auth"]).run().success();
    let mut tokens = vec![sign(&owner), sign(&replica)];
    rotate(&owner, &replica);
    tokens.extend([sign(&owner), sign(&replica)]);

    let what_apps_have = |owner: &Region, replica: &Region| [owner, replica].map(Region::what_apps_have);
    let before = what_apps_have(&owner, &replica);
    assert!(before.iter().all(|region| region.last().unwrap().as_u64() > Some(1)), "a rotation restarts both apps");
    let assert_unchanged = |owner: &Region, replica: &Region, step: &str| {
        await_in_step(owner, replica);
        assert!(what_apps_have(owner, replica) == before, "{step} has changed an entry or restarted an app");
    };
    replica.upgrade();
    assert_unchanged(&owner, &replica, "the replica's upgrade");
    owner.upgrade();
    assert_eq!(owner.ns.await_condition("auth", "Degraded")["reason"], "ReplicaUnnamed");
    assert_unchanged(&owner, &replica, "the owner's upgrade");
    let named = json!({"secret": null, "replicas": [{"namespace": PLACEHOLDERS, "name": "auth"}]});
    owner.ns.edit("auth", json!({"share": named}));
    wait_until("both to be well", || {
        [&owner, &replica].iter().all(|region| region.ns.condition("auth", "Degraded").is_none())
    });
    assert_unchanged(&owner, &replica, "naming the replica");

    rotate(&owner, &replica);
    for region in [&owner, &replica] {
        tokens.iter().for_each(|token| drop(region.ns.keywheel(&["verify", "auth", token.trim()]).success()));
    }
}
