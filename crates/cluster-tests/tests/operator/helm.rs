//! Apps that Helm deploys: `docs/gitops.md` and the chart's part in `docs/migrating.md`.

use serde_json::{Value, json};
use testkit::{Output, faults::witness::Witness, steps::*, workload::Workload};

fn deploy(ns: &Namespace, flags: &[&str]) -> Output {
    let quick = "--set=replicas=1,keys.ttl=1s,keys.propagationDelay=1s,keys.minInterval=0s";
    ns.helm(&[&["upgrade", "--install", "shop", "examples/gitops/chart", quick], flags].concat())
}

#[test]
fn the_example_chart_rotates_on_every_deploy_and_rollback_and_loses_no_token() {
    let (ns, _operator) = start();
    let witness = Witness::start(&ns);
    deploy(&ns, &[]).success();
    let (app, mut signer) = (Workload::existing(&ns, "Deployment", "shop"), text(&ns.ready("shop")["currentKid"]));
    app.roll_out();
    assert_eq!(app.mark(), Value::Null);
    let mut rotated = || {
        wait_until("a rotation", || {
            app.start_pods();
            ns.signer("shop") != signer
        });
        signer = ns.successor("shop", &signer);
    };
    deploy(&ns, &[]).success();
    rotated();
    deploy(&ns, &["--set-string=keys.trigger=1234567"]).success();
    rotated();
    ns.helm(&["rollback", "shop"]).success();
    rotated();
    witness.assert_two_key_app_lost_no_token("shop", 1, 1);

    // With the trigger as it stands, a deploy asks for nothing, and leaves the restart annotation alone.
    deploy(&ns, &["--set-string=keys.trigger=2"]).success();
    assert_eq!(ns.seen("shop")["currentKid"], signer);
    assert_eq!(ns.condition("shop", "RotationPending"), None);
    assert!(app.mark()[format!("{}.restart.keywheel.dev/shop", ns.name())].is_string());
}

#[test]
fn helm_waits_for_the_operator_and_an_uninstall_keeps_the_keys() {
    let ns = namespace();
    let wait = |timeout| deploy(&ns, &["--set=replicas=0", "--wait", "--timeout", timeout]);
    assert_says(&wait("3s").failure(), &["JwtSecretPolicy"]);
    let _operator = ns.operator().start();
    wait("90s").success();
    let signer = ns.secret("shop").unwrap()["current.kid"].clone();

    ns.helm(&["uninstall", "shop"]).success();
    assert!(ns.accepts("shop", &signer));
}

/// Deploys a chart that holds just this Secret, or nothing.
fn deploy_secret(ns: &Namespace, entries: Option<&[(&str, &str)]>) -> Output {
    let chart = ns.cluster().scratch("chart");
    std::fs::create_dir_all(chart.join("templates")).unwrap();
    std::fs::write(chart.join("Chart.yaml"), "{apiVersion: v2, name: app, version: 1.0.0}").unwrap();
    if let Some(entries) = entries {
        let labels = json!({"keywheel.dev/policy": "auth"});
        let metadata = json!({"name": "auth", "labels": labels, "annotations": {"helm.sh/resource-policy": "keep"}});
        let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": data(entries)["data"]});
        std::fs::write(chart.join("templates/secret.yaml"), secret.to_string()).unwrap();
    }
    ns.helm(&["upgrade", "--install", "app", chart.to_str().unwrap()])
}

#[test]
fn an_apps_chart_must_let_go_of_the_entries_that_were_imported() {
    let (ns, _operator) = start();
    let key = random_text();
    let entries = [("DATABASE_URL", "postgres://db"), ("JWT_SECRET", &*key), ("JWT_SECRET_PREVIOUS", "")];
    deploy_secret(&ns, Some(&entries)).success();
    let import = json!({"secretName": "auth", "current": {"key": "JWT_SECRET"}, "previous": {"key": entries[2].0}});
    ns.ready_policy("auth", quick(json!({"maxKeys": 2, "import": import})));
    assert_says(&deploy_secret(&ns, Some(&entries)).failure(), &["conflict", "keywheel"]);

    // Helm removes the entry that only it has written, and the operator puts it back.
    deploy_secret(&ns, Some(&entries[..1])).success();
    ns.await_event("auth", "OutputRepaired");
    assert_eq!(ns.entries("auth")["JWT_SECRET"], key);

    ns.rotate("auth");
    let before = ns.entries("auth");
    deploy_secret(&ns, None).success();
    assert_eq!(ns.secret("auth"), Some(before));
}
