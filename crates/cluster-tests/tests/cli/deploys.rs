//! Requests from the command line, between deploys of the same policy by Helm 3, Helm 4 and kubectl.

use std::thread;

use serde_json::{Value, json};
use testkit::{Background, Output, binary, cli::*, steps::*, tool, workload::Workload};

/// A way to deploy. None of them is told to force anything through a conflict.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Tool {
    Helm3,
    Helm4,
    Apply,
    ServerSideApply,
    Replace,
}

impl Tool {
    const ALL: [Self; 5] = [Self::Helm3, Self::Helm4, Self::Apply, Self::ServerSideApply, Self::Replace];

    fn helm(self, ns: &Namespace, args: &[&str]) -> Output {
        ns.command(tool(if self == Self::Helm3 { "helm3" } else { "helm" })).args(args).run()
    }

    fn deploy(self, ns: &Namespace, objects: &[Value]) {
        let manifests: String = objects.iter().map(|object| format!("---\n{object}\n")).collect();
        let kubectl =
            |args: &[&str]| ns.command(tool("kubectl")).args(args).args(["-f", "-"]).run_with_input(&manifests);
        let output = match self {
            Self::Helm3 | Self::Helm4 => {
                let chart = ns.cluster().scratch("chart");
                std::fs::create_dir_all(chart.join("templates")).unwrap();
                std::fs::write(chart.join("Chart.yaml"), "{apiVersion: v2, name: app, version: 1.0.0}").unwrap();
                for (index, object) in objects.iter().enumerate() {
                    std::fs::write(chart.join(format!("templates/{index}.yaml")), object.to_string()).unwrap();
                }
                self.helm(ns, &["upgrade", "--install", "app", chart.to_str().unwrap()])
            }
            Self::Apply => kubectl(&["apply"]),
            Self::ServerSideApply => kubectl(&["apply", "--server-side", "--field-manager=pipeline"]),
            Self::Replace if ns.get(POLICY, "auth").is_none() => kubectl(&["create"]),
            Self::Replace => kubectl(&["replace"]),
        };
        output.success();
    }
}

/// Runs `test` for these tools side by side, each in a namespace with an operator of its own.
fn with_each(tools: &[Tool], test: impl Fn(Tool, &Namespace, &mut Operator) + Sync) {
    thread::scope(|scope| {
        for tool in tools {
            let run_test = || {
                let (ns, mut operator) = start();
                test(*tool, &ns, &mut operator);
            };
            thread::Builder::new().name(format!("{tool:?}")).spawn_scoped(scope, run_test).unwrap();
        }
    });
}

fn policy(mut spec: Value, annotations: Value) -> Value {
    (spec["algorithm"], spec["propagationDelay"]) = (json!("ES256"), json!("1s"));
    let mut policy = policy_object("auth", spec);
    if !annotations.is_null() {
        policy["metadata"]["annotations"] = annotations;
    }
    policy
}

fn await_removal(ns: &Namespace, kids: &[String]) {
    wait_until("the revoked keys to go", || ns.accepted_kids("auth").iter().all(|kid| !kids.contains(kid)));
}

#[test]
fn a_revocation_that_is_copied_into_the_manifest_fails_no_deploy_after_the_next_one() {
    with_each(&Tool::ALL, |tool, ns, _| {
        tool.deploy(ns, &[policy(json!({}), Value::Null)]);
        ns.ready("auth");
        let first = kid(ns, "currentKid");
        run(ns, &format!("revoke auth {first}")).success();
        let in_git = [policy(json!({"revoke": live(ns)["spec"]["revoke"]}), Value::Null)];
        tool.deploy(ns, &in_git);
        let second = kid(ns, "currentKid");
        run(ns, &format!("revoke auth {second}")).success();
        tool.deploy(ns, &in_git);
        if matches!(tool, Tool::Helm3 | Tool::Helm4) {
            tool.helm(ns, &["rollback", "app", "1"]).success();
        }
        ns.ready("auth");
        assert_eq!(ns.condition("auth", "Degraded"), None);
        assert!(ns.accepted_kids("auth").iter().all(|kid| ![&first, &second].contains(&kid)));
    });
}

#[test]
fn no_command_fails_an_apply_that_declares_every_field_that_it_sets() {
    with_each(&[Tool::Helm4, Tool::ServerSideApply], |tool, ns, _| {
        let names = ["rotate", "force-rotate", "revoke-all", "request-id", "requested-by", "reason"];
        let annotations: Value = names.iter().map(|name| (format!("keywheel.dev/{name}"), "git")).collect();
        let declared = |spec: Value| [policy(spec, annotations.clone())];
        let usual = declared(json!({"revoke": [], "suspend": false}));
        tool.deploy(ns, &usual);
        ns.ready("auth");
        let commands =
            ["rotate auth", "rotate auth --force", "rotate auth --grace 1h", "revoke auth --all", "suspend auth"];
        for command in commands {
            run(ns, &format!("{command} --wait --reason drill")).success();
            tool.deploy(ns, &usual);
            assert_eq!(live(ns)["spec"]["suspend"], false);
        }

        let pinned = declared(json!({"pin": kid(ns, "currentKid")}));
        run(ns, "rotate auth --wait").success();
        run(ns, &format!("rollback auth {} --wait", kid(ns, "currentKid"))).success();
        tool.deploy(ns, &pinned);
        let suspended = declared(json!({"suspend": true}));
        tool.deploy(ns, &suspended);
        run(ns, "resume auth --wait").success();
        tool.deploy(ns, &suspended);
        assert_eq!(live(ns)["spec"]["suspend"], true);
    });
}

#[test]
fn a_deploy_leaves_a_request_alone_if_it_does_not_declare_that_field() {
    with_each(&[Tool::Helm3, Tool::Helm4, Tool::ServerSideApply], |tool, ns, _| {
        tool.deploy(ns, &[policy(json!({}), Value::Null)]);
        ns.ready("auth");
        run(ns, "suspend auth --wait").success();
        tool.deploy(ns, &[policy(json!({"ttl": "1h"}), Value::Null)]);
        assert_eq!(live(ns)["spec"]["suspend"], true);
    });
}

#[test]
fn a_request_gives_up_the_fields_that_the_first_release_kept() {
    let (ns, _operator) = running(json!({}));
    let path = format!("{}?fieldManager=keywheel-cli", ns.path(POLICY, "auth"));
    ns.request("PATCH", &path, &json!({"spec": {"maxKeys": 5}})).unwrap();
    run(&ns, "resume auth").success();
    Tool::ServerSideApply.deploy(&ns, &[policy_object("auth", json!({"maxKeys": 6}))]);
}

#[test]
fn a_deploy_before_the_operator_has_seen_a_revocation_does_not_undo_it() {
    with_each(&Tool::ALL, |tool, ns, operator| {
        tool.deploy(ns, &[policy(json!({"revoke": []}), json!({"team": "a"}))]);
        let first = ns.ready("auth")["currentKid"].as_str().unwrap().to_owned();
        operator.kill();
        let leaked = ns.accepted_kids("auth");
        for keys in [first.as_str(), "--all"] {
            let output = run(ns, &format!("revoke auth {keys} --timeout 1s --reason leak"));
            assert_says(&output.failure(), &["auth-keyring has a copy", "the request stands"]);
            // Helm 3 removes every annotation when a manifest drops its last one.
            tool.deploy(ns, &[policy(json!({"revoke": [{"kid": first, "at": "2099-01-01T00:00:00Z"}]}), Value::Null)]);
        }
        if matches!(tool, Tool::Helm3 | Tool::Helm4) {
            tool.helm(ns, &["rollback", "app", "1"]).success();
        }
        assert!(items(&live(ns)["spec"]["revoke"]).len() < 2);

        operator.restart();
        await_removal(ns, &leaked);
        wait_until("the history", || ns.history("auth", "KeyRevoked").len() == 2);
        assert_eq!(last(ns, "KeyRevoked")["reason"], "leak");
        assert_eq!(ns.get("Secret", "auth-keyring").unwrap()["metadata"]["annotations"], Value::Null);
        // It acts once, and spares the keys that came after it.
        let after = ns.accepted_kids("auth");
        ns.edit("auth", json!({"ttl": "1h"}));
        ns.ready("auth");
        assert_eq!((ns.accepted_kids("auth"), ns.condition("auth", "Degraded")), (after, None));
    });
}

#[test]
fn a_caller_who_may_not_patch_secrets_is_covered_against_deploys_that_merge() {
    with_each(&[Tool::Helm3, Tool::Helm4, Tool::ServerSideApply], |tool, ns, operator| {
        let on_call = user(ns, "on-call", &["get", "patch"]);
        tool.deploy(ns, &[policy(json!({}), (tool != Tool::Helm3).then(|| json!({"team": "a"})).into())]);
        ns.ready("auth");
        operator.kill();
        let first = kid(ns, "currentKid");
        let output = run(&on_call, &format!("revoke auth {first} --timeout 1s"));
        assert_says(&output.failure(), &["the right to patch it", "kubectl replace"]);
        tool.deploy(ns, &[policy(json!({"revoke": []}), Value::Null)]);
        assert_eq!(live(ns)["spec"]["revoke"], json!([]));
        operator.restart();
        await_removal(ns, &[first]);
    });
}

#[test]
fn a_waiting_command_puts_back_the_request_that_a_replace_removed() {
    let (ns, mut operator) = running(json!({"algorithm": "ES256"}));
    let on_call = user(&ns, "on-call", &["get", "patch"]);
    operator.kill();
    let leaked = ns.accepted_kids("auth");
    let (mut command, log) = (on_call.command(binary()), ns.cluster().scratch("wait.log"));
    let mut waiting = Background::spawn(command.args(["revoke", "auth", "--all", "--wait"]), &log);
    wait_until("the request", || waiting.log().contains("has yet to answer"));
    Tool::Replace.deploy(&ns, &[policy(json!({}), Value::Null)]);
    operator.restart();
    assert!(waiting.wait().success());
    assert_says(&waiting.log(), &["made again"]);
    assert!(ns.accepted_kids("auth").iter().all(|kid| !leaked.contains(kid)));
}

#[test]
fn spent_annotations_are_removed_and_only_a_garbled_one_is_reported() {
    let (ns, _operator) = running(json!({"algorithm": "ES256"}));
    ns.annotate("auth", "keywheel.dev/revocation-old", r#"[{"kid": "of-a-lost-ring"}]"#);
    ns.annotate("auth", "keywheel.dev/revocation-typo", "some-kid");
    let degraded = ns.await_condition("auth", "Degraded")["message"].to_string();
    assert!(degraded.contains("revocation-typo is not a list") && !degraded.contains("lost-ring"), "{degraded}");
    ns.patch(POLICY, "auth", json!({"metadata": {"annotations": {"keywheel.dev/revocation-typo": null}}}));
    for _ in 0..2 {
        run(&ns, &format!("revoke auth {}", kid(&ns, "currentKid"))).success();
    }
    let annotations = live(&ns)["metadata"]["annotations"].to_string();
    assert_eq!(annotations.matches("keywheel.dev/revocation-").count(), 1, "{annotations}");
}

#[test]
fn the_operators_own_writes_fail_no_apply_and_no_apply_undoes_them() {
    with_each(&[Tool::Helm3, Tool::Helm4, Tool::ServerSideApply], |tool, ns, _| {
        let manifests = |version: &str| {
            let labelled = |kind: &str, name: &str| {
                let metadata = json!({"name": name, "labels": {"keywheel.dev/policy": "auth", "version": version}});
                json!({"apiVersion": "v1", "kind": kind, "metadata": metadata})
            };
            let (mut secret, mut placeholder) = (labelled("Secret", "auth"), labelled("ConfigMap", "copy"));
            secret["stringData"] = json!({"VERSION": version});
            placeholder["metadata"]["labels"]["keywheel.dev/from"] = json!(ns.name());
            let container = json!({"name": "app", "image": version, "envFrom": [{"secretRef": {"name": "auth"}}]});
            let pod = json!({"labels": {"app": "app"}, "annotations": {"version": version}});
            let app = json!({
                "apiVersion": "apps/v1", "kind": "Deployment",
                "metadata": {"name": "app", "labels": {"keywheel.dev/restart": "true"}},
                "spec": {
                    "replicas": 0, "selector": {"matchLabels": {"app": "app"}},
                    "template": {"metadata": pod, "spec": {"containers": [container]}},
                },
            });
            let spec = json!({"publish": {}, "share": {"publicKeys": [ns.name()]}});
            [secret, labelled("ConfigMap", "auth-jwks"), placeholder, app, policy(spec, Value::Null)]
        };
        tool.deploy(ns, &manifests("one"));
        ns.ready("auth");
        run(ns, "revoke auth --all").success();
        let restart = format!("{}.restart.keywheel.dev/auth", ns.name());
        let app = Workload::existing(ns, "Deployment", "app");
        let is_restarted = || app.mark()[&restart].is_string();
        wait_until("the restart", is_restarted);
        let keys = ns.accepted_kids("auth");

        tool.deploy(ns, &manifests("two"));
        assert!(is_restarted());
        assert_eq!((ns.accepted_kids("auth"), ns.entries("auth")["VERSION"].as_str()), (keys, "two"));
        ns.ready("auth");
        assert!(ns.events("auth").iter().all(|event| event["reason"] != "OutputRepaired"));
    });
}
