//! The volumes of the recipes in examples/apps keep being updated when an entry is absent.

use crate::*;

fn manifest(file: &str) -> Value {
    serde_saphyr::from_str(&std::fs::read_to_string(repository("examples/apps").join(file)).unwrap()).unwrap()
}

#[test]
fn no_recipe_that_mounts_its_keys_keeps_one_that_is_revoked_without_a_successor() {
    let recipes = [("mounted", "app"), ("json-config", "app"), ("postgres", "app"), ("postgres", "job")];
    let (scene, _operator) = Scene::with_operator();
    let key = random_text();
    scene.app_secret("vault", Some("auth"), &[("KEY", &key)]);
    let mut templates = serde_json::Map::new();
    for (recipe, workload) in recipes {
        let policy = manifest(&format!("{recipe}/policy.yaml"));
        templates.extend(policy["spec"]["secret"]["templates"].as_object().cloned().unwrap_or_default());
        let mut pod = manifest(&format!("{recipe}/{workload}.yaml"))["spec"]["template"]["spec"].take();
        pod["volumes"][0]["secret"]["secretName"] = json!("auth");
        // The job's variable comes from a Secret that is not keywheel's.
        pod["containers"][0]["env"] = Value::Null;
        scene.add_pod(json!({"name": format!("{recipe}-{workload}")}), pod);
    }
    let import = json!({"secretName": "vault", "current": {"key": "KEY"}, "follow": true});
    scene.create_policy(json!({"maxKeys": 2, "import": import, "secret": {"templates": templates}}));
    let pods_with_the_key = || {
        scene.step();
        let pods = scene.kubelet.borrow().pods();
        pods.values().filter(|files| files.values().any(|file| file.contains(&key))).count()
    };
    assert_eq!(pods_with_the_key(), recipes.len());

    scene.revoke_signer();
    assert_eq!(pods_with_the_key(), 0);
    scene.pass(3);
    assert_eq!(scene.holders(), [] as [Value; 0]);
}
