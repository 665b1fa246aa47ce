//! The values that the chart refuses.

use serde_json::json;
use testkit::release::try_render;

#[test]
fn wrong_values_are_refused_by_name() {
    let serve = |key: &str| json!({"serve": {"enabled": true, key: {"enabled": true}}});
    for (values, named) in [
        (json!({"watchNamespace": ["a"]}), "watchNamespace"),
        (json!({"watchNamespaces": "a"}), "/watchNamespaces"),
        (json!({"watchNamespaces": ["a,b"]}), "/watchNamespaces/0"),
        // An empty name would otherwise grant the whole cluster.
        (json!({"watchNamespaces": [""]}), "/watchNamespaces/0"),
        (json!({"restarts": {"enabled": "false"}}), "/restarts/enabled"),
        (json!({"operator": {"replicas": -1}}), "/operator/replicas"),
        (json!({"operator": {"leaseDuration": 15}}), "/operator/leaseDuration"),
        (json!({"log": {"level": "trace"}}), "/log/level"),
        (json!({"image": {"digest": "abc"}}), "/image/digest"),
        (json!({"image": {"repository": ""}}), "/image/repository"),
        (json!({"serve": {"maxConnections": 0}}), "/serve/maxConnections"),
        (serve("ingress"), "/serve/ingress/host"),
        (serve("httpRoute"), "/serve/httpRoute/parentRefs"),
        (json!({"serve": {"ingress": {"enabled": true, "host": "keys.example.com"}}}), "set serve.enabled=true"),
    ] {
        let error = try_render(values.clone()).failure();
        assert!(error.contains(named), "{values} gave: {error}");
    }
}
