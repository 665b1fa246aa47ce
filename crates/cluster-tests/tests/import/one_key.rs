//! The steps that `keywheel adopt` prints for an app with one key, followed to their end while tokens flow.

use serde_json::{Value, json};
use testkit::pods::{scene::Scene, specs::*};
use testkit::{imports::resumed, next_second, steps::*, workload::Workload};

use crate::adopt::*;

const ONE_KEY: &str = "/shop, which reads JWT_SECRET, has just one key";
const BRIEF: &str = "  ttl: 2s\n  retentionFactor: 1\n  propagationDelay: 1s";

/// Adopts the Secret `auth`, which `pod` reads, and follows the steps until the policy has been applied.
fn adopted(pod: Value) -> (Scene, Operator, Workload, String) {
    let (scene, operator) = Scene::with_operator();
    scene.app_secret("auth", None, &[("JWT_SECRET", &random_text())]);
    let workload = scene.unlabelled("Deployment", "shop", pod);
    next_second();
    let manifest = adopt(&scene, "auth").replace("  ttl: 24h", BRIEF);
    assert_says(&prose(&manifest), &["Rotation will wait: Deployment", ONE_KEY]);
    follow_steps(&scene, &manifest);
    scene.roll_out(&workload);
    (scene, operator, workload, manifest)
}

/// Resumes the policy, asks for a rotation, and checks that it waits for the reason that `adopt` gave. Then adds the
/// fields of the last step to the policy, and returns the kid that has signed so far.
fn resume_and_add_second_key(scene: &Scene, manifest: &str) -> String {
    let resumed = resumed(manifest);
    scene.kubectl_apply(resumed).success();
    let signer = scene.ask_to_rotate();
    scene.await_report("RotationPending", "TooFewSlots", &[ONE_KEY]);
    let message = text(&scene.condition("auth", "RotationPending").unwrap()["message"]);
    let verdict = prose(manifest).split("Rotation will wait: ").nth(1).unwrap().split(". ").next().unwrap().to_owned();
    assert_says(&message, &[&verdict]);
    let dry_run = scene.keywheel(&["rotate", "auth", "--dry-run"]).stdout;
    assert_says(&dry_run, &["It would wait", &verdict]);
    scene.pass(3);
    assert_eq!(scene.signer("auth"), signer);

    let last_step = resumed.lines().skip_while(|line| !line.contains("Only then"));
    let fields: String =
        last_step.filter_map(|line| line.strip_prefix("#       ")).map(|line| format!("  {line}\n")).collect();
    scene.kubectl_apply(format!("{resumed}{fields}")).success();
    scene.until("the second entry", || scene.entries("auth").contains_key("JWT_SECRET_PREVIOUS"));
    signer
}

fn assert_rotates_twice_and_loses_no_token(scene: &Scene, first: &str) {
    scene.await_successor(first);
    let second = scene.rotate_now();
    scene.await_expiry(&second);
    scene.await_all_clear();
    scene.assert_no_token_lost();
}

#[test]
fn an_app_that_takes_every_variable_waits_and_then_rotates_with_a_second_key() {
    let (scene, _operator, _, manifest) = adopted(env_from());
    let first = resume_and_add_second_key(&scene, &manifest);
    assert_rotates_twice_and_loses_no_token(&scene, &first);
}

#[test]
fn an_app_that_names_its_entry_waits_until_its_pods_have_the_second_one() {
    let (scene, _operator, workload, manifest) = adopted(reading("auth", "JWT_SECRET"));
    let first = resume_and_add_second_key(&scene, &manifest);
    scene.pass(3);
    assert_eq!(scene.signer("auth"), first);
    let mut pod = reading("auth", "JWT_SECRET");
    let source = json!({"secretKeyRef": {"name": "auth", "key": "JWT_SECRET_PREVIOUS"}});
    pod["containers"][0]["env"].as_array_mut().unwrap().push(json!({"name": "PREVIOUS", "valueFrom": source}));
    workload.patch(json!({"spec": {"template": {"spec": pod}}}));
    assert_rotates_twice_and_loses_no_token(&scene, &first);
}

#[test]
fn an_app_that_mounts_the_whole_secret_waits_though_it_has_been_restarted_since() {
    let (scene, _operator, workload, manifest) = adopted(mount());
    next_second();
    workload.patch(json!({"spec": {"template": {"metadata": {"annotations": {"deploy": "2"}}}}}));
    scene.roll_out(&workload);
    let first = resume_and_add_second_key(&scene, &manifest);
    assert_rotates_twice_and_loses_no_token(&scene, &first);
}

#[test]
fn an_app_that_only_signs_is_promised_a_rotation_and_gets_it() {
    let (scene, _operator) = Scene::with_operator();
    scene.app_secret("auth", None, &[("JWT_SECRET", &random_text())]);
    let workload = scene.unlabelled("Deployment", "shop", env_from());
    scene.patch("Deployment", "shop", json!({"metadata": {"annotations": {"keywheel.dev/signs-only": "true"}}}));
    let manifest = adopt(&scene, "auth").replace("  ttl: 24h", BRIEF);
    assert!(!prose(&manifest).contains("will wait"), "{manifest}");
    follow_steps(&scene, &manifest);
    scene.roll_out(&workload);
    scene.kubectl_apply(resumed(&manifest)).success();
    let first = scene.rotate_now();
    assert_ne!(scene.signer("auth"), first);
}
