//! `serve` while the API server is away, silent, forbidding, or holding a policy that makes no sense.

use serde_json::json;
use testkit::faults::proxy::{Proxy, Upset};
use testkit::{Cluster, Relay, client::request, sharing::*, steps::*};

#[test]
fn it_is_not_ready_before_its_first_sync_and_says_why() {
    let ns = namespace();
    publish(&ns, "auth", "one");
    let rule = |group, resource| json!({"apiGroups": [group], "resources": [resource], "verbs": ["list", "watch"]});
    let (policies, config_maps) = (rule("keywheel.dev", "jwtsecretpolicies"), rule("", "configmaps"));
    ns.user("half", json!([policies]));
    let mut server = ns.serve().account(ns.name(), "half").spawn();
    wait_until("the complaint", || server.log().contains("grant this account list and watch"));
    let path = jwks_path(&ns, "auth");
    assert_eq!(["/healthz", "/readyz", &path].map(|path| server.get(path).0), [200, 503, 503]);

    ns.grant(ns.name(), "half", json!([config_maps, policies]));
    server.await_ready();
    assert_eq!(served(&server, &path).unwrap(), ["one"]);
}

/// Two stories share a test because each needs a cluster to itself.
#[test]
fn neither_an_undecodable_policy_nor_an_api_server_outage_stops_it() {
    let cluster = Cluster::without_controllers();
    let ns = cluster.namespace();
    ["auth", "gone", "odd"].iter().for_each(|policy| publish(&ns, policy, "one"));
    let mut crd = cluster.get("CustomResourceDefinition", "jwtsecretpolicies.keywheel.dev").unwrap();
    crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"] =
        json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true});
    cluster.replace(crd);
    wait_until("the looser schema", || ns.try_create(policy_object("a-list", json!([1]))).is_ok());
    ns.create(policy_object("a-number", json!({"publish": 7})));
    ns.edit("odd", json!({"ttl": [], "propagationDelay": "soon"}));

    let server = ns.serve().cluster_wide().start();
    let path = jwks_path(&ns, "auth");
    let odd = request(server.address(), &format!("GET {}", jwks_path(&ns, "odd")), &[]);
    assert_eq!((odd.status, odd.headers["cache-control"].as_str()), (200, "public, max-age=0"));

    cluster.stop_api_server();
    // Enough failures that both watches start over with a list.
    wait_until("the watches to fail", || {
        assert_eq!(served(&server, &path).unwrap(), ["one"]);
        server.log().matches("cannot watch").count() >= 10
    });
    assert_eq!(server.get("/readyz").0, 200);

    // Frozen, it can learn of the deletion only from what its next list lacks.
    server.signal("STOP");
    cluster.start_api_server();
    ns.delete("JwtSecretPolicy", "gone");
    publish(&ns, "auth", "two");
    server.signal("CONT");
    wait_until("the new key, with no gap", || served(&server, &path).unwrap() == ["two"]);
    wait_until("the deleted policy to go", || served(&server, &jwks_path(&ns, "gone")).is_none());
}

#[test]
fn while_it_is_cut_off_it_answers_and_its_metric_says_for_how_long() {
    let ns = namespace();
    publish(&ns, "auth", "one");
    let relay = Relay::to(ns.cluster().server());
    let launch = || ns.serve().args(&["--metrics-addr=127.0.0.1:0"]);
    let (connected, server) = (launch().start(), launch().server(&format!("https://{}", relay.address)).start());
    let age = |server: &Operator| server.token_metrics().get("keywheel_serve_watch_age_seconds", &[]).unwrap();

    relay.cut();
    wait_until("only the server that is cut off to miss a renewal", || age(&server) > 40.0 && age(&connected) < 31.0);
    assert_eq!(server.get("/readyz").0, 200);
    assert_eq!(served(&server, &jwks_path(&ns, "auth")).unwrap(), ["one"]);
    relay.heal();
    wait_until("the watches to be back", || age(&server) < 31.0);
}

#[test]
fn a_watch_that_goes_silent_is_replaced() {
    let ns = namespace();
    publish(&ns, "auth", "one");
    let proxy = Proxy::start(ns.cluster());
    let server = ns.serve().server(&proxy.url).start();
    let path = jwks_path(&ns, "auth");
    publish(&ns, "auth", "two");
    await_served(&server, &path, "two");

    proxy.upset_watches(Upset::Silence);
    publish(&ns, "auth", "three");
    assert_eq!(served(&server, &path).unwrap(), ["two"]);
    await_served(&server, &path, "three");
}
