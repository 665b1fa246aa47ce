//! Owners, labels and annotations that a cluster will not take. Every test cluster has the admission plugin
//! `OwnerReferencesPermissionEnforcement` on.

use serde_json::{Value, json};
use testkit::steps::*;

const OBJECTS: [(&str, &str); 3] = [("Secret", "auth"), ("Secret", "auth-keyring"), ("ConfigMap", "auth-jwks")];

fn spec(deletion: &str) -> Value {
    quick(json!({"algorithm": "ES256", "publish": {}, "deletionPolicy": deletion}))
}

fn owned(ns: &Namespace) -> [bool; 3] {
    OBJECTS.map(|(kind, name)| ns.get(kind, name).unwrap()["metadata"]["ownerReferences"].is_array())
}

/// Revokes the signing key in the same edit as `spec`, and waits until both outputs have lost it.
#[track_caller]
fn revoke_with(ns: &Namespace, mut spec: Value) {
    let signer = ns.signer("auth");
    spec["revoke"] = json!([{"kid": signer}]);
    ns.edit("auth", spec);
    ns.happened("auth", "KeyRevoked", &signer);
    assert!(!ns.accepts("auth", &signer));
    assert!(!ns.get("ConfigMap", "auth-jwks").unwrap()["data"].to_string().contains(&signer));
}

/// Deletes the policy, and waits until the garbage collector has had its chance at what the policy owns.
fn delete_policy(ns: &Namespace) {
    let uid = &ns.get(POLICY, "auth").unwrap()["metadata"]["uid"];
    let owner = json!({"apiVersion": "keywheel.dev/v1", "kind": POLICY, "name": "auth", "uid": uid});
    ns.create(json!({"kind": "ConfigMap", "metadata": {"name": "owned", "ownerReferences": [owner]}}));
    ns.delete(POLICY, "auth");
    wait_until("the collector", || ns.get("ConfigMap", "owned").is_none());
}

/// An admission check on the namespace's Secrets and ConfigMaps. It is in force once `probe` is refused.
struct Check<'a>(&'a Namespace);

impl<'a> Check<'a> {
    fn install(ns: &'a Namespace, expression: &str, probe: Value) -> Self {
        let (metadata, resources) = (json!({"name": ns.name()}), ["secrets", "configmaps"]);
        let rule = json!({"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE", "UPDATE"], "resources": resources});
        let here = json!({"matchLabels": {"kubernetes.io/metadata.name": ns.name()}});
        ns.create(json!({"kind": "ValidatingAdmissionPolicy", "metadata": metadata, "spec": {
            "matchConstraints": {"resourceRules": [rule], "namespaceSelector": here},
            "validations": [{"expression": expression}],
        }}));
        let binding = json!({"policyName": ns.name(), "validationActions": ["Deny"]});
        ns.create(json!({"kind": "ValidatingAdmissionPolicyBinding", "metadata": metadata, "spec": binding}));
        let (path, probe) = (format!("{}?dryRun=All", ns.path("Secret", "")), json!({"metadata": probe}));
        let is_refused = || ns.request("POST", &path, &probe).is_err_and(|it| it.message.contains("AdmissionPolicy"));
        wait_until("the check", is_refused);
        Self(ns)
    }

    fn against_label(ns: &'a Namespace) -> Self {
        let expression = "!has(object.metadata.labels) || !('team' in object.metadata.labels)";
        Self::install(ns, expression, json!({"name": "probe", "labels": {"team": "a"}}))
    }
}

impl Drop for Check<'_> {
    fn drop(&mut self) {
        let _ = self.0.request("DELETE", &self.0.path("ValidatingAdmissionPolicyBinding", self.0.name()), &Value::Null);
    }
}

#[test]
fn under_the_charts_rights_every_object_follows_the_deletion_policy_both_ways() {
    let (ns, operator) = start_with(spec("Retain"));
    revoke_with(&ns, json!({"deletionPolicy": "Delete"}));
    assert_eq!(owned(&ns), [true; 3]);
    // A ConfigMap that the spec no longer names is emptied, and stays the operator's.
    ns.edit("auth", json!({"publish": null}));
    ns.ready("auth");
    for deletion in ["Retain", "Delete", "Retain"] {
        ns.edit("auth", json!({"deletionPolicy": deletion}));
        ns.ready("auth");
        assert_eq!(owned(&ns), [deletion == "Delete"; 3]);
    }
    assert_eq!(operator.requests().iter().find(|request| request.code == 403 || request.verb == "delete"), None);
    drop(operator);
    delete_policy(&ns);
    assert_eq!(owned(&ns), [false; 3]);
}

#[test]
fn a_policy_that_a_finalizer_holds_can_still_change_to_retain() {
    let (ns, _operator) = start_with(spec("Delete"));
    ns.patch(POLICY, "auth", json!({"metadata": {"finalizers": ["example.com/hold"]}}));
    ns.delete(POLICY, "auth");
    ns.edit("auth", json!({"deletionPolicy": "Retain"}));
    wait_until("the owners to go", || owned(&ns) == [false; 3]);
}

#[test]
fn without_the_right_to_delete_keys_do_not_wait_for_an_owner() {
    for (from, to, risk) in [("Retain", "Delete", "would outlive"), ("Delete", "Retain", "--cascade=orphan")] {
        let ns = namespace();
        let _operator = ns.operator_with_rules(&ns.chart_rules_without("delete")).start();
        ns.ready_policy("auth", spec(from));
        revoke_with(&ns, json!({"deletionPolicy": to}));
        let message = ns.because("auth", "Degraded", "MetadataRefused");
        assert_says(&message, &[risk, "the right to delete", "/auth ", "/auth-keyring ", "/auth-jwks "]);
        ns.rotate("auth");
        assert_eq!(owned(&ns), [from == "Delete"; 3]);

        ns.change_rules(&ns.chart_rules());
        ns.await_clear("auth", "Degraded");
        assert_eq!(owned(&ns), [to == "Delete"; 3]);
    }
}

#[test]
fn retain_retains_even_if_the_owners_could_not_be_removed() {
    let ns = namespace();
    let _operator = ns.operator_with_rules(&ns.chart_rules_without("delete")).start();
    ns.ready_policy("auth", spec("Delete"));
    revoke_with(&ns, json!({"deletionPolicy": "Retain"}));
    let (entries, signer) = (ns.entries("auth"), ns.signer("auth"));
    delete_policy(&ns);
    let is_back =
        |(kind, name): &(&str, &str)| ns.get(kind, name).is_some_and(|it| it["metadata"]["ownerReferences"].is_null());
    wait_until("every object to be back", || OBJECTS.iter().all(is_back));
    assert!(ns.entries("auth") == entries);

    ns.policy("auth", spec("Retain"));
    assert_eq!(ns.ready("auth")["currentKid"], signer);
}

#[test]
fn a_check_that_refuses_owners_stops_neither_the_first_keys_nor_a_revocation() {
    let (ns, _operator) = start();
    let owner = json!({"apiVersion": "v1", "kind": "ConfigMap", "name": "any", "uid": "any"});
    let probe = json!({"name": "probe", "ownerReferences": [owner]});
    let check = Check::install(&ns, "!has(object.metadata.ownerReferences)", probe);
    ns.ready_policy("auth", spec("Delete"));
    assert_says(&ns.because("auth", "Degraded", "MetadataRefused"), &["would outlive", "admission check"]);
    revoke_with(&ns, json!({"secret": {"labels": {"team": "a"}}}));
    assert_eq!(ns.get("Secret", "auth").unwrap()["metadata"]["labels"]["team"], "a");
    drop(check);
    wait_until("the owners", || owned(&ns) == [true; 3]);
}

#[test]
fn a_check_that_refuses_a_new_label_stops_neither_a_revocation_nor_retain() {
    let (ns, _operator) = start_with(spec("Delete"));
    let _check = Check::against_label(&ns);
    revoke_with(&ns, json!({"deletionPolicy": "Retain", "secret": {"labels": {"team": "a"}}}));
    assert_says(&ns.because("auth", "Degraded", "MetadataRefused"), &["labels and annotations", "spec.secret"]);
    assert_eq!(owned(&ns), [false; 3]);
    ns.rotate("auth");
    ns.edit("auth", json!({"secret": null}));
    ns.await_clear("auth", "Degraded");
}

#[test]
fn a_label_that_a_later_check_refuses_is_taken_off_so_that_a_revocation_gets_through() {
    let (ns, _operator) = start_with(json!({"algorithm": "ES256", "publish": {}, "secret": {"labels": {"team": "a"}}}));
    let check = Check::against_label(&ns);
    revoke_with(&ns, json!({}));
    ns.because("auth", "Degraded", "MetadataRefused");
    drop(check);
    wait_until("the label", || ns.get("Secret", "auth").unwrap()["metadata"]["labels"]["team"] == "a");
}
