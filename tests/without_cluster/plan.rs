//! What `plan` forecasts.

use serde_json::{Value, json};
use testkit::{
    cli::{HEAD, assert_says, json_of, plan},
    items, repository,
};

fn times(plan: &Value, action: &str) -> Vec<String> {
    let events = items(&plan[0]["events"]).iter().filter(|event| event["action"] == action);
    events.map(|event| event["at"].as_str().unwrap().into()).collect()
}

fn forecast(spec: &str) -> Value {
    json_of(plan(format!("{HEAD}spec: {spec}"), &["-o", "json"]))
}

#[test]
fn a_schedule_is_followed_across_a_change_of_the_clocks() {
    let plan = forecast("{algorithm: RS256, rotation: {schedule: '0 2 1 * *', timeZone: Europe/Paris}}");
    assert_eq!(plan[0]["retention"], "48h");
    assert_eq!(times(&plan, "KeyRotated"), ["2027-02-01T01:00:00Z", "2027-03-01T01:00:00Z", "2027-04-01T00:00:00Z"]);
    assert_eq!(times(&plan, "KeyExpired")[0], "2027-02-03T01:10:01Z");
}

#[test]
fn entries_with_too_few_slots_are_named_and_show_no_rotation_that_would_wait() {
    let templates = |second| format!("secret: {{templates: {{A: '{{{{ current.key }}}}', B: '{{{{ {second} }}}}'}}}}");
    let windows = "rotation: {windows: [{schedule: '@weekly', duration: 4h}]}";
    for (spec, rotations, says) in [
        (templates("previous.key"), 0, "`secondary`"),
        (format!("{}, {windows}", templates("previous.key")), 0, "`secondary`"),
        (templates("ttl"), 3, "if a pod reads no other entry: an app that reads A has just one key"),
        ("import: {secretName: auth, current: {key: A}}".into(), 0, "reads A has just one key"),
        (
            "import: {secretName: auth, current: {key: A}, previous: {key: B}}, rotation: {interval: 1h}".into(),
            3,
            "come late",
        ),
    ] {
        let plan = forecast(&format!("{{{spec}}}"));
        assert_eq!(times(&plan, "KeyRotated").len(), rotations, "{plan}");
        assert_says(&plan[0]["notes"].to_string(), &[says]);
    }
    assert_eq!(forecast(&format!("{{{}}}", templates("secondary.key")))[0]["notes"], json!([]));
}

#[test]
fn a_schedule_too_fast_for_max_keys_is_shown_as_it_will_run() {
    let plan = forecast("{maxKeys: 2, rotation: {interval: 1h}}");
    assert!(times(&plan, "KeyRotated")[1].starts_with("2027-01-17T01:20"), "{plan}");
    assert_says(&plan[0]["notes"].to_string(), &["shorten retention"]);
}

#[test]
fn rotations_and_expiries_fall_in_the_windows_and_it_says_when_they_cannot() {
    let rotation = "rotation: {timeZone: Europe/Paris, windows: [{schedule: '0 2 * * 6', duration: 4h}]}";
    let plan = forecast(&format!("{{maxRetention: 7d, {rotation}}}"));
    assert_eq!(times(&plan, "KeyRotated"), ["2027-02-20T01:00:00Z", "2027-03-27T01:00:00Z", "2027-05-01T00:00:00Z"]);
    assert_eq!(times(&plan, "KeyExpired"), ["2027-02-27T01:00:00Z", "2027-04-03T00:00:00Z"]);
    assert_eq!(plan[0]["notes"], json!([]));

    let plan = forecast(&format!("{{propagationDelay: 4h, {rotation}}}"));
    assert_eq!(times(&plan, "KeyExpired")[0], "2027-02-22T05:00:01Z");
    assert_says(&plan[0]["notes"].to_string(), &["raise maxRetention", "longer than propagationDelay"]);
}

#[test]
fn jitter_spreads_policies_of_one_name_over_their_namespaces() {
    let spec = "{rotation: {schedule: '0 2 1 * *', jitter: 1h}}";
    let first_rotation = |namespace: usize| {
        let file = format!("{}spec: {spec}", HEAD.replace("auth", &format!("auth, namespace: team-{namespace}")));
        times(&json_of(plan(file, &["-o", "json"])), "KeyRotated").remove(0)
    };
    let spread: std::collections::BTreeSet<String> = (0..8).map(first_rotation).collect();
    assert!(spread.len() == 8 && spread.iter().all(|at| at.starts_with("2027-02-01T02:")), "{spread:?}");
    assert_says(&forecast(spec)[0]["notes"].to_string(), &["delays this policy by", "metadata.namespace"]);
}

#[test]
fn a_policy_that_does_not_rotate_by_itself_says_why() {
    for (spec, why) in [
        ("{suspend: true}", "spec.suspend"),
        ("{pin: some-kid}", "spec.pin"),
        ("{import: {secretName: vault, current: {key: KEY}, follow: true}}", "followed"),
    ] {
        let plan = forecast(spec);
        assert!(times(&plan, "KeyRotated").is_empty(), "{plan}");
        assert_says(&plan[0]["notes"].to_string(), &[why]);
    }
}

#[test]
fn what_the_api_server_takes_and_the_operator_stalls_on_exits_with_three() {
    for (spec, field) in [
        ("{rotation: {schedule: whenever}}", "spec.rotation.schedule"),
        ("{rotation: {schedule: '@daily', timeZone: Mars/Olympus}}", "spec.rotation.timeZone"),
        ("{rotation: {windows: [{schedule: '0 2 30-31 2 *', duration: 1h}]}}", "the window can never open"),
        ("{secret: {templates: {A: '{{ curent.key }}'}}}", "spec.secret.templates"),
        ("{secret: {labels: {a: 'not a label'}}}", "spec.secret.labels"),
    ] {
        let output = plan(format!("{HEAD}spec: {spec}"), &[]);
        assert_eq!(output.status.code(), Some(3), "{output:?}");
        assert_says(&output.stderr, &["Stalled", field]);
    }
}

/// The suite `commands` compares the forecasts with this parser.
#[test]
fn the_cronjob_parser_is_the_version_that_kubernetes_pins() {
    let version = |module: &str| {
        let text = std::fs::read_to_string(repository(module).join("go.mod")).unwrap();
        text.split_whitespace().skip_while(|word| *word != "github.com/robfig/cron/v3").nth(1).unwrap().to_owned()
    };
    for kubernetes in ["hack/tools/kubernetes", "hack/tools/kubernetes-1.30"] {
        assert_eq!(version("crates/cluster-tests/tests/commands/cronjob"), version(kubernetes));
    }
}
