//! A policy `auth` with its operator, set up as in examples/regions so that it can be an owner or a replica.

use std::fs::read_to_string;

use serde_json::{Value, json};
use testkit::{Relay, repository, steps::*};

pub struct Region {
    pub ns: Namespace,
    pub operator: Operator,
    /// The ways in, one for each of the other regions.
    doors: Vec<Door>,
}

/// A placeholder in one region, and the network over which another reaches it.
pub struct Door {
    /// The placeholder's namespace.
    pub name: String,
    pub relay: Relay,
}

impl Door {
    pub fn server(&self) -> String {
        format!("https://{}", self.relay.address)
    }
}

impl Region {
    /// Starts an operator in each namespace. None has a policy yet.
    pub fn start<const N: usize>(namespaces: [Namespace; N]) -> [Self; N] {
        let door = |ns: &Namespace, from: usize| {
            let name = format!("{}-{from}", ns.name());
            let example = read_to_string(repository("examples/regions/placeholder.yaml")).unwrap();
            let here = example.replace("region-eu", &name).replace("from: prod", &format!("from: {}", ns.name()));
            ns.kubectl_apply(here).success();
            Door { name, relay: Relay::to(ns.cluster().server()) }
        };
        let doors = namespaces.each_ref().map(|ns| (0..N).map(|from| door(ns, from)).collect::<Vec<_>>());
        let allowed: Vec<String> = doors.iter().flatten().map(|it| format!("--allow-remote={}", it.server())).collect();
        let mut doors = doors.into_iter().enumerate();
        namespaces.map(|ns| {
            let (own, doors) = doors.next().unwrap();
            ns.cluster().in_namespace(&doors[own].name).delete("Secret", "auth");
            let launch = doors.iter().fold(ns.operator(), |launch, door| launch.watch(&door.name));
            let operator = launch.args(&allowed.iter().map(String::as_str).collect::<Vec<_>>()).start();
            Self { ns, operator, doors }
        })
    }

    /// The way in for the region with this place in [`Self::start`].
    pub fn door(&self, from: usize) -> &Door {
        &self.doors[from]
    }

    /// Makes it an owner with this spec, which names every door's placeholder.
    pub fn own(&self, mut spec: Value) {
        spec["share"] = self.share();
        self.ns.policy("auth", quick(spec));
    }

    fn share(&self) -> Value {
        json!({"replicas": self.doors.iter().map(|door| json!({"namespace": door.name, "name": "auth"})).collect::<Value>()})
    }

    /// Gives it credentials for the door `from` of `owner`, and makes it a replica. The rest of its spec stays.
    pub fn follow(&self, owner: &Self, from: usize) {
        let (door, cluster) = (owner.door(from), owner.ns.cluster());
        let (ca, token) = (read_to_string(cluster.ca_file()).unwrap(), cluster.token(&door.name, "replica"));
        let mut secret = data(&[("server", &door.server()), ("ca.crt", &ca), ("token", &token)]);
        secret["kind"] = json!("Secret");
        secret["metadata"] = json!({"name": "owner", "labels": {"keywheel.dev/policy": "auth"}});
        self.ns.apply(secret);
        let owner = json!({"namespace": door.name, "name": "auth", "credentials": "owner"});
        let spec = json!({"replicaOf": owner, "share": self.share()});
        match self.ns.get(POLICY, "auth") {
            Some(_) => self.ns.edit("auth", spec),
            None => self.ns.policy("auth", spec),
        };
    }

    /// Waits until it is an owner whose replicas are all up to date, and nobody is Degraded.
    #[track_caller]
    pub fn await_in_step(&self, replicas: &[&Self]) {
        wait_until("every region to be in step", || {
            let status = self.ns.ready("auth");
            let listed = items(&status["replicas"]);
            listed.len() == replicas.len()
                && listed.iter().all(|replica| replica["behindSince"].is_null())
                && replicas.iter().all(|it| it.ns.status("auth")["currentKid"] == status["currentKid"])
                && replicas.iter().chain([&self]).all(|it| it.ns.condition("auth", "Degraded").is_none())
        });
    }
}
