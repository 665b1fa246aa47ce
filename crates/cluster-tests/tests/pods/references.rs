//! Which workloads are restarted, and when.

use testkit::faults::witness::Witness;

use crate::*;

#[test]
fn every_kind_of_reference_is_found_and_only_a_changed_entry_restarts() {
    let (ns, _operator) = start_with(json!({"algorithm": "ES256", "publish": {}}));
    let only = |entry: &str| json!([{"key": entry, "path": "key"}]);
    let create = |(name, pod): (&str, Value)| Workload::create(&ns, "Deployment", name, pod);
    let affected = [
        ("env", reading("auth", "current.key")),
        ("env-from", env_from()),
        ("init", in_init(reading("auth", "current.key"))),
        ("volume", mount()),
        ("item", mounting(json!({"secret": {"secretName": "auth", "items": only("jwks.json")}}))),
        ("projected", projected(json!({"secret": {"name": "auth"}}))),
        ("public", public_mount()),
        ("public-env-from", public_env_from()),
        ("public-projected", projected(json!({"configMap": {"name": "auth-jwks"}}))),
    ]
    .map(create);
    ns.patch("Secret", "auth", data(&[("DATABASE_URL", "postgres://db")]));
    let unaffected = [
        ("unlabelled", reading("auth", "current.key")),
        ("steady", reading("auth", "ttl")),
        ("steady-item", projected(json!({"secret": {"name": "auth", "items": only("algorithm")}}))),
        ("foreign-entry", reading("auth", "DATABASE_URL")),
        ("other-secret", reading("other", "current.key")),
        ("namesake", mounting(json!({"configMap": {"name": "auth"}}))),
    ]
    .map(create);
    unaffected[0].patch(json!({"metadata": {"labels": null}}));
    ns.seen("auth");
    assert!(affected.iter().all(|workload| workload.mark().is_null()), "nothing has changed yet");

    ns.rotate("auth");
    for workload in &affected {
        workload.restarted(&Value::Null);
        ns.announced("auth", "Normal", "WorkloadRestarted", &format!("{}/{},", ns.name(), workload.name));
    }
    ns.seen("auth");
    for workload in &unaffected {
        assert_eq!(workload.mark(), Value::Null, "{}", workload.name);
    }
}

#[test]
fn each_kind_restarts_once_for_a_rotation_and_not_for_anything_else() {
    let (ns, mut operator) = start_with(json!({}));
    let workloads = KINDS.map(|kind| Workload::running(&ns, kind, "current.key"));
    let (first, _) = ns.rotate("auth");
    for workload in &workloads {
        workload.restarted(&Value::Null);
        workload.roll_out();
    }

    operator.restart();
    ns.edit("auth", json!({"ttl": "1h", "revoke": [{"kid": first}], "secret": {"labels": {"team": "a"}}}));
    ns.ready("auth");
    ns.patch("Secret", "auth", data(&[("DATABASE_URL", "postgres://db")]));
    ns.seen("auth");
    let mut restarts = operator.writes();
    restarts.retain(|it| it.verb == "patch" && it.code == 200 && it.resource != "jwtsecretpolicies/status");
    assert_eq!(restarts.len(), KINDS.len(), "{restarts:#?}");
}

#[test]
fn a_restarted_two_key_app_goes_through_its_rotations() {
    let templates = json!({"JWT_SECRET": "{{ current.key }}", "JWT_SECRET_PREVIOUS": "{{ secondary.key }}"});
    let (ns, _operator) = start_with(json!({"maxKeys": 2, "ttl": "1s", "secret": {"templates": templates}}));
    let (app, witness) = (Workload::create(&ns, "Deployment", "app", env_from()), Witness::start(&ns));
    app.roll_out();
    ns.edit("auth", json!({"rotation": {"interval": "1s"}}));
    wait_until("two rotations", || {
        app.start_pods();
        ns.history("auth", "KeyRotated").len() >= 2
    });
    ns.edit("auth", json!({"suspend": true}));
    witness.assert_two_key_app_lost_no_token("auth", 1, 1);
    assert!(ns.list("ReplicaSet").len() >= 4, "one to start with, one for each rotation, and one between them");
}
