//! A rotation is judged by the slots that apps really have, and the commands give the operator's verdict.

use crate::*;

fn with_second_key(template: &str) -> Value {
    json!({"secret": {"templates": {"JWT_SECRET": "{{ current.key }}", "JWT_SECRET_PREVIOUS": template}}})
}

/// Asks for a rotation, and checks that the operator and the commands all say that it waits, with all of `parts`.
#[track_caller]
fn assert_rotation_waits(scene: &Scene, parts: &[&str]) -> String {
    let dry_run = scene.keywheel(&["rotate", "auth", "--dry-run"]).success();
    let signer = scene.ask_to_rotate();
    scene.await_report("Degraded", "TooFewSlots", parts);
    scene.await_report("RotationPending", "TooFewSlots", parts);
    let verdict = text(&scene.condition("auth", "RotationPending").unwrap()["message"]);
    assert_says(&dry_run, &[&format!("It would wait: {verdict}")]);
    assert_says(&scene.keywheel(&["consumers", "auth"]).success(), &[&verdict]);
    assert_eq!(scene.signer("auth"), signer);
    signer
}

/// Checks that neither the commands nor the operator find anything to wait for.
#[track_caller]
fn assert_rotates(scene: &Scene) {
    assert_says(&scene.keywheel(&["rotate", "auth", "--dry-run"]).success(), &["KeyRotated", "No valid token"]);
    assert!(!scene.keywheel(&["consumers", "auth"]).success().contains("would wait"));
    scene.rotate_now();
    assert!(scene.events("auth").iter().all(|event| event["reason"] != "TooFewSlots"));
}

fn plan(scene: &Scene) -> String {
    let policy = scene.get(POLICY, "auth").unwrap().to_string();
    keywheel().args(["plan", "-f", "-"]).run_with_input(policy).success()
}

#[test]
fn templates_of_current_and_previous_wait_until_they_use_secondary() {
    let (scene, _operator) = Scene::start(with_second_key("{{ previous.key }}"));
    scene.labelled("Deployment", "app", env_from());
    let first = assert_rotation_waits(&scene, &["Deployment", "/app", "JWT_SECRET_PREVIOUS", "`secondary`"]);
    let plan = plan(&scene);
    assert_says(&plan, &["JWT_SECRET_PREVIOUS", "`secondary`"]);
    assert!(!plan.contains("KeyRotated"), "{plan}");

    scene.edit("auth", with_second_key("{{ secondary.key }}"));
    scene.await_successor(&first);
    scene.await_expiry(&first);
    scene.assert_no_token_lost();
}

#[test]
fn templates_that_would_lose_tokens_wait_with_no_pod_and_with_no_right_to_see_one() {
    let (scene, _operator) = Scene::start(with_second_key("{{ previous.key }}"));
    assert_rotation_waits(&scene, &["JWT_SECRET_PREVIOUS", "`secondary`"]);

    let scene = Scene::empty();
    let _operator = scene.operator().args(&["--no-restarts"]).start();
    scene.create_policy(json!({"secret": {"templates": {"JWT_SECRET": "{{ current.key }}"}}}));
    let first = scene.ask_to_rotate();
    scene.await_report("Degraded", "TooFewSlots", &["JWT_SECRET", "just one key"]);
    scene.annotate("auth", "keywheel.dev/signs-only", "true");
    scene.await_successor(&first);
}

#[test]
fn an_adopted_app_with_one_key_keeps_it_until_a_person_forces_a_rotation() {
    let (scene, _operator) = Scene::with_operator();
    scene.app_secret("auth", Some("auth"), &[("JWT_SECRET", &random_text())]);
    scene.unlabelled("Deployment", "app", reading("auth", "JWT_SECRET"));
    scene.create_policy(json!({"import": {"secretName": "auth", "current": {"key": "JWT_SECRET"}}}));
    let dry_run = scene.keywheel(&["rotate", "auth", "--dry-run"]).success();
    assert!(!dry_run.contains("No valid token") && !dry_run.contains("KeyRotated"), "{dry_run}");
    assert_says(&plan(&scene), &["JWT_SECRET", "just one key", "No ordinary rotation"]);
    let first = assert_rotation_waits(&scene, &["Deployment", "JWT_SECRET", "just one key", "keywheel.dev/signs-only"]);
    let rows = parse(&scene.keywheel(&["consumers", "auth", "-o", "json"]).success());
    assert_says(&text(&rows[0]["tooFewSlots"]), &["just one key"]);
    scene.assert_no_token_lost();

    let forced = scene.keywheel(&["rotate", "auth", "--force", "--dry-run"]).success();
    assert_says(&forced, &["Valid tokens would be refused", "JWT_SECRET"]);
    assert_eq!(scene.force_now(), first);
    scene.revoke_signer();
}

#[test]
fn a_pod_with_one_key_is_excused_by_its_own_annotation_its_workloads_or_the_policys() {
    let (scene, _operator) = Scene::start(json!({}));
    scene.add_pod(json!({"name": "bare", "annotations": signs_only()}), mount_items(&["current.jwk"], true));
    scene.pod("whole", mount());
    let annotated = json!({"metadata": {"annotations": signs_only()}});
    scene.unlabelled("Deployment", "unlabelled", mount_items(&["current.key"], true)).patch(annotated.clone());
    scene.labelled("StatefulSet", "labelled", reading("auth", "current.key")).patch(annotated.clone());
    assert_rotates(&scene);

    scene.until("the rollout", || scene.holders().is_empty());
    let late = scene.unlabelled("Deployment", "late", mount_items(&["current.key"], true));
    let signer = assert_rotation_waits(&scene, &["Deployment", "/late", "current.key"]);
    // Nothing watches that workload, so only another look can find its annotation.
    late.patch(annotated);
    scene.await_successor(&signer);

    scene.pod("last", mount_items(&["current.key"], true));
    let signer = scene.ask_to_rotate();
    scene.await_report("Degraded", "TooFewSlots", &["Pod", "/last"]);
    scene.annotate("auth", "keywheel.dev/signs-only", "true");
    scene.await_successor(&signer);
}

#[test]
fn a_labelled_workload_counts_while_it_has_no_pods() {
    let (scene, _operator) = Scene::start(json!({}));
    scene.labelled("Deployment", "idle", reading("auth", "current.key")).patch(json!({"spec": {"replicas": 0}}));
    scene.await_running(0, "idle");
    assert_rotation_waits(&scene, &["Deployment", "/idle", "current.key"]);
}

#[test]
fn a_subscribers_pod_that_reads_only_the_public_half_waits_and_one_that_reads_only_the_private_half_does_not() {
    let (home, other, _operator) = share("secret", "Secret", "auth");
    other.pod("signer", mount_items(&["current.jwk"], true));
    next_second();
    assert_rotates(&home);

    other.pod("verifier", mount_items(&["current.pub"], true));
    let signer = assert_rotation_waits(&home, &[&format!("{}/verifier", other.name()), "current.pub"]);
    other.delete("Pod", "verifier");
    home.await_successor(&signer);
}

#[test]
fn no_edit_of_the_algorithm_puts_a_public_key_where_a_secret_was() {
    let (scene, _operator) = Scene::start(with_second_key("{{ secondary.key }}"));
    let refusal = scene.try_patch(POLICY, "auth", json!({"spec": {"algorithm": "ES256"}})).unwrap_err();
    assert_says(&refusal.message, &["spec.algorithm", "public key for its HMAC secret"]);

    // The API server's rule cannot tell what this template shows.
    scene.edit("auth", with_second_key("{{ keys[1:] | map(attribute='key') | join(' ') }}"));
    scene.edit("auth", json!({"algorithm": "ES256"}));
    scene.await_report("Stalled", "InvalidSpec", &["spec.algorithm", "JWT_SECRET_PREVIOUS"]);
    scene.revoke_signer();
    assert!(scene.entries("auth").values().all(|entry| !entry.contains("KEY-----")));

    scene.edit("auth", json!({"secret": null}));
    scene.until("the change of algorithm", || scene.entries("auth")["algorithm"] == "ES256");
    // The operator refuses the way back, and that edit can be undone.
    scene.edit("auth", json!({"algorithm": "HS256", "secret": with_second_key("{{ secondary.key }}")["secret"]}));
    scene.await_report("Stalled", "InvalidSpec", &["spec.algorithm"]);
    scene.edit("auth", json!({"algorithm": "ES256"}));
    scene.ready("auth");
}

#[test]
fn an_hmac_policy_is_stalled_by_a_subscriber_that_can_take_only_public_keys() {
    let (home, other) = (Scene::empty(), namespace());
    let _operator = home.operator().watch(other.name()).start();
    home.create_policy(json!({"share": {"secret": [other.name()]}}));
    other.create(placeholder(&home, "ConfigMap", "keys"));
    home.await_report("Stalled", "InvalidSpec", &["HMAC keys have no public half"]);
    other.delete("ConfigMap", "keys");
    home.await_clear("auth", "Stalled");
}

#[test]
fn the_public_keys_of_an_hmac_policy_cannot_be_shared_and_a_stored_one_still_revokes_and_expires() {
    let cluster = Cluster::without_controllers();
    let scene = Scene::within(cluster.namespace());
    let _operator = scene.operator().start();
    let shared = json!({"share": {"publicKeys": ["*"]}});
    let create = |name: &str| {
        let path = scene.path(POLICY, "") + "?dryRun=All";
        scene.request("POST", &path, &policy_object(name, shared.clone()))
    };
    assert_says(&create("new").unwrap_err().message, &["spec.share.publicKeys", "empty key set"]);
    scene.create_policy(json!({}));
    scene.try_patch(POLICY, "auth", json!({"spec": shared})).unwrap_err();

    // The released CRD had no such rule.
    let path = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/jwtsecretpolicies.keywheel.dev";
    let versions = cluster.request("GET", path, &Value::Null).unwrap()["spec"]["versions"].take();
    let mut released = versions.clone();
    let rules = &mut released[0]["schema"]["openAPIV3Schema"]["properties"]["spec"]["x-kubernetes-validations"];
    rules.as_array_mut().unwrap().retain(|rule| rule["fieldPath"] != ".share.publicKeys");
    cluster.request("PATCH", path, &json!({"spec": {"versions": released}})).unwrap();
    wait_until("the released rules", || scene.try_patch(POLICY, "auth", json!({"spec": shared})).is_ok());
    cluster.request("PATCH", path, &json!({"spec": {"versions": versions}})).unwrap();
    wait_until("today's rules", || create("new").is_err());

    scene.await_report("Stalled", "InvalidSpec", &["HMAC keys have no public half"]);
    let leaked = scene.signer("auth");
    scene.keywheel(&["revoke", "auth", &leaked]).success();
    assert!(!scene.accepts("auth", &leaked));
    let retired = scene.signer("auth");
    scene.annotate("auth", FORCE_ROTATE, "1");
    scene.await_expiry(&retired);
}
