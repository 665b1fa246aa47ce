//! Installing, upgrading and removing. Each test has a cluster of its own.

use serde_json::json;
use testkit::{Cluster, SYSTEM_NAMESPACE, cli::live, fixture::read, release::*, repository, steps::*};

const CRD: &str = "jwtsecretpolicies.keywheel.dev";

#[test]
fn keys_survive_upgrade_rollback_uninstall_and_deletion_of_the_crd() {
    let cluster = Cluster::empty();
    let ns = cluster.namespace();
    let folder = cluster.scratch("package");
    cluster.helm(&["package", CHART, "--destination", folder.to_str().unwrap()]).success();
    let package = folder.join(format!("keywheel-{}.tgz", env!("CARGO_PKG_VERSION")));
    let package = package.to_str().unwrap();
    let helm = |args: &[&str]| cluster.helm(&[args, &["--namespace", SYSTEM_NAMESPACE]].concat()).success();
    let install = || {
        let notes = helm(&["install", "keywheel", package, "--create-namespace"]);
        cluster.await_crd();
        notes
    };

    // The policy is the one that the notes suggest.
    let notes = install();
    let suggested = notes.split('\'').find(|part| part.contains("JwtSecretPolicy")).unwrap();
    ns.kubectl_apply(suggested).success();
    let operator = ns.operator().start();
    let kid = ns.ready("auth")["currentKid"].clone();
    let keys = ns.entries("auth");
    let assert_same_keys = || {
        // A change of spec, so that Ready is a new operator's word and not the last one's.
        let _operator = ns.operator().start();
        ns.seen("auth");
        assert_eq!(ns.ready("auth")["currentKid"], kid);
        assert!(ns.entries("auth") == keys, "the Secret changed");
    };

    let second = helm_with(&ns, &["install", "second", package], json!({})).failure();
    assert!(second.contains(CRD), "only one release may own the CRD: {second}");

    helm(&["upgrade", "keywheel", package, "--set=crd.install=false"]);
    assert!(ns.get("JwtSecretPolicy", "auth").is_some(), "giving the CRD up deleted it");
    helm(&["rollback", "keywheel"]);
    helm(&["uninstall", "keywheel"]);
    drop(operator);
    assert_eq!(cluster.get("ClusterRoleBinding", "keywheel"), None);
    install();
    assert_same_keys();

    // Once the collector has taken this, it has had its chance at the Secrets too.
    let policy = live(&ns);
    let owner = json!({"apiVersion": policy["apiVersion"], "kind": policy["kind"], "name": "auth", "uid": policy["metadata"]["uid"]});
    helm(&["uninstall", "keywheel"]);
    cluster.delete("CustomResourceDefinition", CRD);
    wait_until("the CRD to go", || cluster.get("CustomResourceDefinition", CRD).is_none());
    install();
    ns.create(json!({"kind": "ConfigMap", "metadata": {"name": "owned", "ownerReferences": [owner]}}));
    wait_until("garbage collection", || ns.get("ConfigMap", "owned").is_none());
    assert!(ns.secret("auth").as_ref() == Some(&keys) && ns.secret("auth-keyring").is_some(), "a Secret was lost");
    ns.kubectl_apply(suggested).success();
    assert_same_keys();
}

#[test]
fn the_plain_manifests_install_a_working_operator() {
    let cluster = Cluster::empty();
    let applied = cluster.kubectl(&["apply", "-k", "deploy"]);
    assert_eq!(applied.stderr, "", "kubectl warned");
    applied.success();
    cluster.await_crd();
    let system = cluster.in_namespace(SYSTEM_NAMESPACE);
    wait_until("Pod Security to admit both pods", || system.list("Pod").len() == 2);

    let ns = cluster.namespace();
    let _operator = ns.operator().cluster_wide().start();
    ns.ready_policy("auth", json!({}));

    // The overlay in the manual, as a user would save it beside the checkout's deploy/.
    let page = read("docs/install.md");
    let overlay = page.split("```yaml\n").find(|block| block.contains("kind: Kustomization")).unwrap();
    let folder = cluster.scratch("overlay");
    std::fs::create_dir_all(folder.join("mine")).unwrap();
    std::os::unix::fs::symlink(repository("deploy"), folder.join("deploy")).unwrap();
    std::fs::write(folder.join("mine/kustomization.yaml"), overlay.split("```").next().unwrap()).unwrap();
    cluster.kubectl(&["apply", "-k", folder.join("mine").to_str().unwrap()]).success();
    let deployment = system.get("Deployment", "keywheel").unwrap();
    assert_eq!(container(&deployment)["image"], format!("registry.example.com/keywheel:{}", env!("CARGO_PKG_VERSION")));
}
