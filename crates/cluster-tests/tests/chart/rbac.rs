//! What each ServiceAccount and built-in role may do, as the API server reckons it.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use testkit::{SYSTEM_NAMESPACE, release::*, steps::*};

type Rights = BTreeSet<String>;

const KEYS: [&str; 5] = [
    "get,list,watch jwtsecretpolicies.keywheel.dev",
    "patch jwtsecretpolicies/status.keywheel.dev",
    "get,list,watch,create,update,delete secrets.",
    "get,list,watch,create,update,delete configmaps.",
    "create events.events.k8s.io",
];
const RESTARTS: [&str; 7] = [
    "get,list,watch,patch deployments.apps",
    "get,list,watch,patch statefulsets.apps",
    "get,list,watch,patch daemonsets.apps",
    "list pods.",
    "get,patch rollouts.argoproj.io",
    "get replicasets.apps",
    "get podtemplates.",
];
const SERVE: [&str; 2] = ["list,watch jwtsecretpolicies.keywheel.dev", "list,watch configmaps."];

fn expand(rules: &[&str]) -> Rights {
    let rules = rules.iter().map(|rule| rule.split_once(' ').unwrap());
    rules.flat_map(|(verbs, what)| verbs.split(',').map(move |verb| format!("{verb} {what}"))).collect()
}

/// All that a ServiceAccount may do in `ns`, beyond what any may.
fn rights(ns: &Namespace, account_namespace: &str, account: &str) -> Rights {
    let review = |namespace, account| -> Rights {
        let cluster = ns.cluster();
        let user =
            Api::connect(&cluster.write_kubeconfig(cluster.server(), &cluster.token(namespace, account), ns.name()));
        let reply = user.create(json!({"kind": "SelfSubjectRulesReview", "spec": {"namespace": ns.name()}}));
        let mut rights = Rights::new();
        for rule in items(&reply["status"]["resourceRules"]) {
            let words = |field: &str| items(&rule[field]).iter().filter_map(Value::as_str).collect::<Vec<_>>();
            for resource in words("resources") {
                let what = format!("{resource}.{} {}", words("apiGroups").join("+"), words("resourceNames").join("+"));
                rights.extend(words("verbs").iter().map(|verb| format!("{verb} {}", what.trim_end())));
            }
        }
        rights
    };
    &review(account_namespace, account) - &review(ns.name(), "default")
}

#[test]
fn the_operator_has_exactly_the_rights_that_it_uses() {
    let expected = expand(&[&KEYS[..], &RESTARTS, &["get namespaces. kube-system"]].concat());
    assert_eq!(rights(&namespace(), SYSTEM_NAMESPACE, "keywheel"), expected);
}

#[test]
fn serve_can_only_watch_policies_and_configmaps() {
    assert_eq!(rights(&namespace(), SYSTEM_NAMESPACE, "keywheel-serve"), expand(&SERVE));
}

#[test]
fn a_release_for_some_namespaces_works_there_and_has_no_right_elsewhere() {
    let (home, watched, other) = (namespace(), namespace(), namespace());
    let (restarts, serve) = (json!({"enabled": false}), json!({"enabled": true}));
    install(&home, json!({"watchNamespaces": [watched.name()], "restarts": restarts, "serve": serve}));
    let (operator, serve) = (home.name(), &format!("{}-serve", home.name()));

    let running = run_operator(&home);
    watched.ready_policy("auth", json!({}));
    assert_eq!(running.requests().iter().find(|request| request.code == 403), None);

    assert_eq!(rights(&watched, home.name(), operator), expand(&KEYS));
    assert_eq!(rights(&watched, home.name(), serve), expand(&SERVE));
    let own_lease = format!("get,update leases.coordination.k8s.io {operator}");
    let own_namespace = format!("get namespaces. {}", home.name());
    let at_home = expand(&["create leases.coordination.k8s.io", &own_lease, &own_namespace]);
    assert_eq!(rights(&home, home.name(), operator), at_home);
    for account in [operator, serve] {
        assert_eq!(rights(&other, home.name(), account), Rights::new());
    }

    // It may not read kube-system, so it knows its installation by its own namespace.
    watched.policy("replica", json!({"replicaOf": {"namespace": "a", "name": "b", "credentials": "c"}}));
    watched.await_condition("replica", "Degraded");
    let reads = running.requests().into_iter().filter(|request| request.resource == "namespaces");
    assert_eq!(reads.map(|request| request.code).collect::<Vec<_>>(), [403, 200]);
}

#[test]
fn a_release_for_some_namespaces_may_list_pods_and_restart_workloads_only_there() {
    let (home, watched, other) = (namespace(), namespace(), namespace());
    install(&home, json!({"watchNamespaces": [watched.name()]}));
    let in_namespace = |ns| rights(ns, home.name(), home.name());
    wait_until("the new rights", || !in_namespace(&watched).is_empty());
    assert_eq!(in_namespace(&watched), expand(&[&KEYS[..], &RESTARTS].concat()));
    assert!(in_namespace(&home).iter().all(|right| right.contains(" leases.") || right.starts_with("get namespaces.")));
    assert_eq!(in_namespace(&other), Rights::new());
}

#[test]
fn a_release_for_some_namespaces_has_nothing_cluster_wide_but_the_crd() {
    let objects = render(json!({"watchNamespaces": ["a", "123"], "serve": {"enabled": true}}));
    let unscoped = objects.iter().filter(|object| !object["metadata"]["namespace"].is_string());
    assert_eq!(unscoped.map(|object| &object["kind"]).collect::<Vec<_>>(), ["CustomResourceDefinition"]);
}

#[test]
fn viewers_read_policies_and_editors_write_them_but_not_their_status() {
    let ns = namespace();
    let all = "get,list,watch,create,update,patch,delete,deletecollection jwtsecretpolicies.keywheel.dev";
    for (role, expected) in [("view", KEYS[0]), ("edit", all), ("admin", all)] {
        ns.create(json!({"kind": "ServiceAccount", "metadata": {"name": role}}));
        let account = format!("--serviceaccount={}:{role}", ns.name());
        ns.kubectl(&["create", "rolebinding", role, "--clusterrole", role, &account]).success();
        wait_until(&format!("{role} to have just `{expected}`"), || {
            rights(&ns, ns.name(), role).iter().filter(|right| right.contains("keywheel.dev")).eq(&expand(&[expected]))
        });
    }
}
