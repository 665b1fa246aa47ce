//! Which files are read, in what forms, and how they are merged.

use std::path::Path;

use serde_json::json;
use testkit::assert_says;

use super::scene::{PASSWORD, Scene, base64};

#[test]
fn missing_and_empty_files_in_the_list_are_passed_over() {
    let scene = Scene::new();
    let good = scene.write("good", scene.config(json!({}), json!({"token": scene.alice})).to_string());
    let (missing, empty, comment) = (scene.path("missing"), scene.write("empty", ""), scene.write("note", "# later\n"));
    // This is what `kubectl config view` prints when there is nothing.
    let blank = "apiVersion: v1\nclusters: null\ncontexts: null\ncurrent-context: \"\"\nkind: Config\nusers: null\n";
    let blank = scene.write("blank", blank);
    scene.files(&[&missing, Path::new(""), &empty, &comment, &blank, &good, &good, &missing]).both_are("alice");
    scene.files(&[&missing, &empty]).keywheel_says(&["no cluster to talk to", "no kubeconfig was found"]);
    scene.files(&[&blank]).keywheel_says(&["no current-context", "--context"]);
}

#[test]
fn the_first_file_to_define_a_name_has_the_whole_entry() {
    let scene = Scene::new();
    let alice = scene.write("alice", scene.config(json!({}), json!({"token": scene.alice})).to_string());
    let bob = scene.write("bob", json!({"users": [{"name": "test", "user": {"token": scene.bob}}]}).to_string());
    let other = json!({
        "current-context": "other",
        "contexts": [{"name": "other", "context": {"cluster": "test", "user": "other", "namespace": scene.ns.name()}}],
        "users": [{"name": "other", "user": {"token": scene.bob}}, {"name": "test", "user": {"as": "nobody"}}],
    });
    let other = scene.write("other", other.to_string());
    scene.files(&[&bob, &alice]).both_are("bob");
    scene.files(&[&alice, &bob, &other]).both_are("alice");
    scene.files(&[&other, &alice]).both_are("bob");
    scene.files(&[&alice, &other]).arg("--context=other").both_are("bob");
    scene.files(&[&alice, &other]).arg("--context=").both_are("alice");
    scene.files(&[&alice]).arg("--context=other").both_fail(&["no context \"other\"", "get-contexts"]);
    scene.files(&[&other]).keywheel_says(&["names the cluster \"test\"", "KUBECONFIG"]);
}

#[test]
fn the_flag_comes_before_the_variable_and_that_before_the_home_directory() {
    let scene = Scene::new();
    let config = |token: &str| scene.config(json!({}), json!({"token": token})).to_string();
    let (alice, bob) = (scene.write(".kube/config", config(&scene.alice)), scene.write("bob", config(&scene.bob)));
    scene.files(&[]).both_are("alice");
    scene.files(&[&bob]).both_are("bob");
    scene.files(&[&bob]).arg(format!("--kubeconfig={}", alice.display())).both_are("alice");
    scene.files(&[&bob]).arg("--kubeconfig=missing").both_fail(&["the file that --kubeconfig names"]);
}

#[test]
fn each_encoding_and_style_is_read() {
    let scene = Scene::new();
    let authority = base64(scene.authority());
    let authority: Vec<_> = authority.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    let yaml = format!(
        "# A comment.\n---\ncurrent-context: earlier\ncurrent-context: test\nunknown: &place {{namespace: {}}}\n\
         contexts:\n- name: test\n  context:\n    <<: *place\n    cluster: test\n    user: test\n\
         clusters:\n- name: test\n  cluster:\n    server: {}\n    insecure-skip-tls-verify: no\n    \
         certificate-authority-data: |\n      {}\n\
         users:\n- name: test\n  user:\n    token: {}\n",
        scene.ns.name(),
        scene.ns.cluster().server(),
        authority.join("\n      "),
        scene.alice,
    );
    let marked = format!("\u{feff}{}", yaml.replace('\n', "\r\n"));
    let json = serde_json::to_string_pretty(&scene.config(json!({}), json!({"token": scene.alice}))).unwrap();
    for contents in [
        yaml.into_bytes(),
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        json.replace("  ", "\t").into_bytes(),
        format!("\u{feff}{json}").into_bytes(),
    ] {
        scene.file(contents).both_are("alice");
    }
}

#[test]
fn null_and_empty_fields_are_absent_and_other_entries_may_be_incomplete() {
    let scene = Scene::new();
    for nothing in [json!(null), json!("")] {
        let cluster = json!({"proxy-url": nothing, "tls-server-name": nothing, "certificate-authority": nothing});
        let user = json!({
            "token": nothing, "tokenFile": scene.write("token", &scene.alice), "username": nothing, "password": nothing,
            "client-certificate": nothing, "client-key-data": nothing, "as": nothing, "as-groups": null, "exec": null,
        });
        let mut config = scene.config(cluster, user);
        for (list, others) in [
            ("contexts", json!([{"name": "a"}, {"name": "b", "context": {"namespace": "b"}}, {"context": null}])),
            ("clusters", json!([{"name": "a", "cluster": {"certificate-authority": "missing"}}])),
            ("users", json!([{"name": "a", "user": {"auth-provider": {"name": "gcp", "config": null}}}])),
        ] {
            config[list].as_array_mut().unwrap().splice(..0, others.as_array().unwrap().clone());
        }
        scene.file(config.to_string()).both_are("alice");

        config["contexts"][3]["context"]["namespace"] = nothing;
        let case = scene.file(config.to_string());
        assert_says(&case.kubectl().failure(), &["in the namespace \"default\""]);
        case.keywheel_says(&["in the namespace \"default\""]);
        case.arg(format!("--namespace={}", scene.ns.name())).both_are("alice");
    }
}

#[test]
fn a_path_is_relative_to_the_file_that_has_it() {
    let scene = Scene::new();
    let cluster = json!({"certificate-authority-data": null, "certificate-authority": "../ca.crt"});
    let cluster = scene.write("a/b/config", scene.config(cluster, json!({})).to_string());
    let user =
        scene.write("c/config", json!({"users": [{"name": "test", "user": {"tokenFile": "token"}}]}).to_string());
    scene.write("a/ca.crt", scene.authority());
    scene.write("c/token", &scene.alice);
    scene.files(&[&user, &cluster]).both_are("alice");
}

#[test]
fn a_broken_file_is_named_and_not_quoted() {
    let scene = Scene::new();
    let path = scene.path("config").display().to_string();
    scene.file(format!("users:\n- user:\n    token: {PASSWORD}: [\n")).both_fail(&[&path, "not valid YAML", "line 3"]);
    scene.file(PASSWORD).both_fail(&[&path, "not a YAML or JSON mapping"]);
    scene.file(b"a: \xff\n").both_fail(&[&path, "UTF-8"]);
    scene.user(json!({"exec": PASSWORD})).both_fail(&[&path, "\"test\" among its users has a field of the wrong type"]);
    scene.files(&[&scene.path("missing"), &scene.path("")]).both_fail(&["file number 2 of KUBECONFIG"]);

    // A file's contents, where its path belongs.
    let contents = scene.config(json!({}), json!({"token": scene.alice})).to_string();
    scene.files(&[]).env("KUBECONFIG", &contents).keywheel_says(&["no cluster to talk to"]);
    scene.files(&[]).arg(format!("--kubeconfig={contents}")).both_fail(&["the file that --kubeconfig names"]);
    scene.user(json!({"tokenFile": scene.alice})).both_fail(&["the file that its tokenFile names"]);
}
