//! The pods, and what surrounds them.

use serde_json::{Value, json};
use testkit::{release::*, steps::*};

#[test]
fn restricted_pods_start_and_each_selector_finds_its_own() {
    let ns = namespace();
    let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
    ns.patch("Namespace", ns.name(), json!({"metadata": {"labels": labels}}));
    let peers = json!([{"namespaceSelector": {"matchLabels": {"team": "platform"}}}]);
    install(
        &ns,
        json!({
            "watchNamespaces": [ns.name()],
            "image": {"pullSecrets": ["registry"]},
            "operator": {"podLabels": {"team": "platform", "app.kubernetes.io/component": "ignored"}},
            "serve": {"enabled": true, "replicas": 3, "ingress": {"enabled": true, "host": "keys.example.com", "tlsSecretName": "tls"}},
            "networkPolicy": {"enabled": true, "metricsFrom": peers, "apiServerTo": [{"ipBlock": {"cidr": "192.0.2.1/32"}}]},
            "dashboard": {"enabled": true},
        }),
    );
    wait_until("Pod Security to admit every pod", || ns.list("Pod").len() == 5);

    let selecting = parse(&ns.kubectl(&["get", "services,pdb,networkpolicies", "-ojson"]).success());
    assert_eq!(items(&selecting["items"]).len(), 7);
    for object in items(&selecting["items"]) {
        let paths = ["/spec/podSelector/matchLabels", "/spec/selector/matchLabels", "/spec/selector"];
        let labels = paths.iter().find_map(|path| object.pointer(path)?.as_object()).unwrap();
        let selector: Vec<_> = labels.iter().map(|(label, value)| format!("{label}={}", text(value))).collect();
        let is_serve = ["-serve", "-tokens"].iter().any(|end| text(&object["metadata"]["name"]).ends_with(end));
        assert_eq!(ns.list_labelled("Pod", &selector.join(",")).len(), if is_serve { 3 } else { 2 }, "{object}");
    }
}

#[test]
fn scheduling_and_image_values_reach_only_their_pod() {
    let placement = json!({
        "priorityClassName": "system-cluster-critical", "nodeSelector": {"pool": "system"},
        "tolerations": [{"operator": "Exists"}], "affinity": {"podAntiAffinity": {}},
        "topologySpreadConstraints": [{"topologyKey": "rack"}],
    });
    let digest = format!("sha256:{}", "0".repeat(64));
    let objects = render(json!({"operator": placement, "serve": {"enabled": true}, "image": {"digest": digest}}));
    let [operator, serve] = ["keywheel", "keywheel-serve"].map(|name| find(&objects, "Deployment", name));
    for (field, value) in placement.as_object().unwrap() {
        assert_eq!(&pod_spec(operator)[field], value);
        assert_ne!(&pod_spec(serve)[field], value);
    }
    assert_eq!(container(serve)["image"], format!("localhost/keywheel@{digest}"));
}

#[test]
fn the_ingress_and_the_route_lead_to_the_service() {
    let objects = render(json!({"serve": {
        "enabled": true, "service": {"port": 8000},
        "ingress": {"enabled": true, "host": "*.example.com"},
        "httpRoute": {"enabled": true, "parentRefs": [{"name": "public"}]},
    }}));
    let spec = |kind| &find(&objects, kind, "keywheel-serve")["spec"];
    assert_eq!(spec("Service")["ports"], json!([{"name": "http", "port": 8000, "targetPort": "http"}]));
    let backend = &spec("Ingress")["rules"][0]["http"]["paths"][0]["backend"];
    assert_eq!(backend["service"], json!({"name": "keywheel-serve", "port": {"name": "http"}}));
    assert_eq!(spec("HTTPRoute")["rules"][0]["backendRefs"], json!([{"name": "keywheel-serve", "port": 8000}]));
}

#[test]
fn the_limit_on_connections_reaches_serve_as_a_whole_number() {
    let objects = render(json!({"serve": {"enabled": true, "maxConnections": 1_000_000}}));
    let serve = container(find(&objects, "Deployment", "keywheel-serve"));
    assert!(items(&serve["args"]).contains(&json!("--max-connections=1000000")));
}

#[test]
fn a_tls_secret_is_mounted_in_serve_alone_and_its_port_is_reachable() {
    let ns = namespace();
    let serve = json!({"enabled": true, "tls": {"secretName": "keys-tls"}});
    let values = json!({"watchNamespaces": [ns.name()], "serve": serve, "networkPolicy": {"enabled": true}});
    install(&ns, values.clone());
    let objects = render(values);
    let spec = |kind, name| &find(&objects, kind, name)["spec"];
    let pod = &spec("Deployment", "keywheel-serve")["template"]["spec"];
    assert_eq!(pod["volumes"], json!([{"name": "tls", "secret": {"secretName": "keys-tls"}}]));
    let container = &pod["containers"][0];
    assert_eq!(container["volumeMounts"], json!([{"name": "tls", "mountPath": "/tls", "readOnly": true}]));
    assert!(items(&container["args"]).contains(&json!("--tls-private-key-file=/tls/tls.key")));
    assert_eq!(container["ports"][1], json!({"name": "https", "containerPort": 8443}));
    let service = spec("Service", "keywheel-serve");
    assert_eq!(service["ports"][1], json!({"name": "https", "port": 443, "targetPort": "https"}));
    assert_eq!(spec("NetworkPolicy", "keywheel-serve")["ingress"][0]["ports"], json!([{"port": 8080}, {"port": 8443}]));
    assert_eq!(spec("NetworkPolicy", "keywheel")["ingress"][0]["ports"], json!([{"port": 8080}]));
    assert_eq!(spec("Deployment", "keywheel")["template"]["spec"]["volumes"], Value::Null);
}

#[test]
fn two_releases_split_the_policies_and_moving_one_rotates_nothing() {
    let ns = namespace();
    let homes = [namespace(), namespace()];
    let shards = [(&homes[0], "shard in (a)"), (&homes[1], "shard notin (a)")];
    let operators = shards.map(|(home, selector)| {
        install(home, json!({"watchNamespaces": [ns.name()], "operator": {"selector": selector}}));
        run_operator(home)
    });
    let handled_by = |policy| {
        let count = |operator: &Operator| operator.metrics().get("jwt_secrets_active_count", &[("policy", policy)]);
        operators.each_ref().map(|operator| count(operator).is_some())
    };
    let mut moving = policy_object("moving", json!({}));
    moving["metadata"]["labels"] = json!({"shard": "a"});
    ns.create(moving);
    ns.policy("staying", json!({}));
    ns.ready("moving");
    wait_until("the split", || handled_by("moving") == [true, false] && handled_by("staying") == [false, true]);
    let before = ns.entries("moving");

    ns.patch("JwtSecretPolicy", "moving", json!({"metadata": {"labels": {"shard": "b"}}}));
    wait_until("the move", || handled_by("moving") == [false, true]);
    assert!(ns.entries("moving") == before, "the move changed the Secret");
    ns.force_rotation("moving");
    for home in &homes {
        assert!(home.get("Lease", home.name()).unwrap()["spec"]["holderIdentity"].is_string());
    }
}

#[test]
fn vault_and_other_clusters_get_their_flags_files_and_ports() {
    let ns = namespace();
    let transit = json!({"address": "https://vault.example.com:8200", "role": "keywheel", "caSecret": "vault-ca"});
    let remotes = ["https://eu.example.com", "https://us.example.com:6443/"];
    let policy = json!({"enabled": true, "remoteTo": [{"ipBlock": {"cidr": "192.0.2.0/24"}}]});
    let values =
        json!({"watchNamespaces": [ns.name()], "transit": transit, "allowRemote": remotes, "networkPolicy": policy});
    install(&ns, values);
    let deployment = ns.list("Deployment").remove(0);
    let args = &container(&deployment)["args"];
    for flag in [
        "--transit-addr=https://vault.example.com:8200",
        "--transit-role=keywheel",
        "--transit-ca-file=/transit/ca.crt",
        "--transit-jwt-file=/transit/token",
        "--allow-remote=https://us.example.com:6443/",
    ] {
        assert!(items(args).contains(&json!(flag)), "{flag}: {args}");
    }
    let sources = &deployment["spec"]["template"]["spec"]["volumes"][0]["projected"]["sources"];
    assert_eq!([&sources[0]["secret"]["name"], &sources[1]["serviceAccountToken"]["audience"]], ["vault-ca", "vault"]);
    let policies = parse(&ns.kubectl(&["get", "networkpolicies", "-ojson"]).success());
    let egress = &policies["items"][0]["spec"]["egress"];
    let ports: Vec<&Value> = items(&egress[1]["ports"]).iter().map(|port| &port["port"]).collect();
    assert_eq!((json!(ports), &egress[1]["to"]), (json!([443, 6443, 8200]), &policy["remoteTo"]));

    let with_token = render(json!({"transit": {"address": "https://vault.example.com", "tokenSecret": "vault"}}));
    let args = container(find(&with_token, "Deployment", "keywheel"))["args"].to_string();
    assert!(args.contains("--transit-token-file=/transit/token") && !args.contains("jwt"), "{args}");
    let refusal = try_render(json!({"transit": {"address": "https://vault.example.com"}})).failure();
    assert_says(&refusal, &["either transit.role or transit.tokenSecret"]);
}
