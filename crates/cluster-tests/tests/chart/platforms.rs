//! What OpenShift asks of a release. Its `restricted-v2` constraint gives each pod a user, a group and an SELinux level
//! from its namespace's ranges, and refuses a pod that chooses others.

use serde_json::{Value, json};
use testkit::{fixture::read, release::*, steps::*};

#[test]
fn every_pod_leaves_its_ids_to_the_platform_and_is_still_restricted_with_them() {
    let ns = namespace();
    let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
    ns.patch("Namespace", ns.name(), json!({"metadata": {"labels": labels}}));
    let mut objects = render(json!({"serve": {"enabled": true, "tls": {"secretName": "tls"}}}));
    objects.extend(serde_saphyr::from_multiple::<Value>(&read("deploy/keywheel.yaml")).unwrap());
    objects.retain(|object| object["kind"] == "Deployment");
    assert_eq!(objects.len(), 3);

    for deployment in objects {
        let mut pod = pod_spec(&deployment).clone();
        for field in ["runAsUser", "runAsGroup", "fsGroup", "supplementalGroups", "seLinuxOptions", "hostPort"] {
            assert!(!pod.to_string().contains(field), "{field} is in {pod}");
        }
        // A mode could keep a user that the chart does not know from reading the files.
        let has_no_mode = |volume: &Value| volume["secret"].is_object() && volume["secret"]["defaultMode"].is_null();
        assert!(items(&pod["volumes"]).iter().all(has_no_mode));
        assert!(items(&pod["containers"][0]["ports"]).iter().all(|port| port["containerPort"].as_u64() >= Some(1024)));

        pod["serviceAccountName"] = json!("default");
        pod["securityContext"]["fsGroup"] = json!(1_000_680_000);
        pod["securityContext"]["seLinuxOptions"] = json!({"level": "s0:c26,c15"});
        pod["containers"][0]["securityContext"]["runAsUser"] = json!(1_000_680_000);
        ns.create(json!({"kind": "Pod", "metadata": {"generateName": "assigned-"}, "spec": pod}));
    }
}
