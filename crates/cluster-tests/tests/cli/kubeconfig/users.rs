//! Tokens, passwords and impersonation, and which of a user's fields counts.

use serde_json::json;

use super::scene::{PASSWORD, Scene};

#[test]
fn a_token_file_may_end_in_a_line_break_and_comes_before_the_token() {
    let scene = Scene::new();
    let file = scene.write("token", format!("{}\r\n", scene.alice));
    scene.user(json!({"tokenFile": file})).both_are("alice");
    scene.user(json!({"tokenFile": file, "token": scene.bob})).both_are("alice");
    scene.user(json!({"tokenFile": "missing", "token": scene.bob})).both_are("bob");
    scene.user(json!({"tokenFile": "missing"})).both_fail(&["cannot log in as the user \"test\"", "tokenFile"]);
}

#[test]
fn a_token_comes_before_a_plugin_or_a_provider() {
    let scene = Scene::new();
    let exec = json!({"apiVersion": "client.authentication.k8s.io/v1beta1", "command": "false"});
    scene.user(json!({"token": scene.alice, "exec": exec})).both_are("alice");
    let provider = json!({"name": "oidc", "config": {"idp-issuer-url": scene.ns.cluster().server(), "client-id": "a"}});
    scene.user(json!({"token": scene.alice, "auth-provider": provider})).both_are("alice");
}

#[test]
fn a_bad_credential_is_explained_and_not_shown() {
    let scene = Scene::new();
    scene.user(json!({"token": PASSWORD})).both_fail(&["log in to the cluster again"]);
    scene.user(json!({"token": format!("{PASSWORD}\n{PASSWORD}")})).both_fail(&["line break", "on one line"]);
    for (name, successor) in [("gcp", "gke-gcloud-auth-plugin"), ("azure", "kubelogin"), ("other", "under exec")] {
        let provider = json!({"name": name, "config": {"access-token": PASSWORD}});
        scene.user(json!({"auth-provider": provider})).both_fail(&[successor]);
    }
    // The API server has no passwords, and takes whoever sends one for nobody.
    scene.user(json!({"username": "alice", "password": PASSWORD})).keywheel_says(&["system:anonymous"]);
}

#[test]
fn a_user_is_impersonated_with_groups_a_uid_and_extras() {
    let scene = Scene::new();
    let token = scene.ns.cluster().admin_token();
    scene.user(json!({"token": token, "as": "carol"})).both_are("carol");
    let master = scene.user(json!({"token": token, "as": "carol", "as-groups": ["a", "system:masters", "b"]}));
    master.kubectl().success();
    master.keywheel().success();

    // Alice may pass for bob, and for nothing more.
    let right = json!([{"apiGroups": [""], "resources": ["serviceaccounts"], "verbs": ["impersonate"]}]);
    scene.ns.grant(scene.ns.name(), "alice", right);
    let (token, bob) = (&scene.alice, format!("system:serviceaccount:{}:bob", scene.ns.name()));
    scene.user(json!({"token": token, "as": bob})).both_are("bob");
    scene.user(json!({"token": token, "as": bob, "as-uid": "7"})).both_fail(&["cannot impersonate resource \"uids\""]);
    let extra = json!({"token": token, "as": bob, "as-user-extra": {"example.com/team": ["a"]}});
    scene.user(extra).both_fail(&["cannot impersonate resource \"userextras/example.com/team\""]);
}
