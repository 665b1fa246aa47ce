//! Maintenance windows, with real workloads.

use serde_json::{Value, json};
use testkit::{
    steps::*,
    workload::{Workload, reading},
};

/// A yearly window of an hour that opens on the minute `opens`.
fn window(opens: i64) -> Value {
    let schedule = jiff::Timestamp::from_second(opens).unwrap().strftime("%M %H %d %m *").to_string();
    json!({"rotation": {"windows": [{"schedule": schedule, "duration": "1h"}]}})
}

fn this_minute() -> i64 {
    now() / 60 * 60
}

/// Waits until the status lists `change` as waiting for a window, and returns when that opens.
#[track_caller]
fn deferred(ns: &Namespace, change: &str) -> i64 {
    eventually(change, || {
        let waiting = ns.status("auth")["waitingForWindow"].take();
        items(&waiting["changes"]).iter().any(|it| text(it).contains(change)).then(|| seconds(&waiting["opensAt"]))
    })
}

#[test]
fn a_request_an_expiry_and_the_restart_for_an_edit_wait_without_alarm_until_a_window_is_open() {
    let opens = this_minute() + 86_400;
    let mut spec = window(opens);
    spec["ttl"] = json!("1s");
    let (ns, operator) = start_with(spec);
    let app = Workload::running(&ns, "Deployment", "ttl");
    let (first, second) = ns.force_rotation("auth");
    ns.annotate("auth", ROTATE, "1");
    ns.edit("auth", json!({"ttl": "2s"}));

    let waiting = ["the rotation".to_owned(), format!("the expiry of {first}"), "the restart of Deployment".into()];
    assert_eq!(waiting.each_ref().map(|change| deferred(&ns, change)), [opens; 3]);
    assert_says(&ns.because("auth", "RotationPending", "WaitingForWindow"), &[&time(opens)]);
    assert_eq!([&ns.key("auth", &first)["expiresAt"], &ns.status("auth")["nextRotationAt"]].map(seconds), [opens; 2]);
    assert_eq!(ns.entries("auth")["ttl"], "2");
    assert_eq!((app.mark(), ns.condition("auth", "Degraded")), (Value::Null, None));
    assert_says(&ns.keywheel(&["status", "auth"]).success(), &[&time(opens), &waiting[1], &waiting[2]]);
    assert_says(&ns.keywheel(&["rotate", "auth", "--dry-run"]).success(), &[&format!("{}   KeyRotated", time(opens))]);
    for gauge in ["keywheel_rotation_due_timestamp_seconds", "keywheel_next_expiry_timestamp_seconds"] {
        assert_eq!(operator.metrics().get(gauge, &[]), Some(opens as f64), "{gauge}");
    }

    ns.edit("auth", window(this_minute()));
    app.restarted(&Value::Null);
    app.roll_out();
    ns.successor("auth", &second);
    assert!(!ns.accepts("auth", &first) && ns.status("auth")["waitingForWindow"].is_null());
}

#[test]
fn a_stale_pod_waits_for_the_window_until_its_key_is_revoked() {
    let (ns, _operator) = start_with(window(this_minute() + 86_400));
    let app = Workload::with_labels(&ns, "Deployment", "app", reading("auth", "current.key"), json!({}));
    app.roll_out();
    wait_past(now());
    let running = json!({"name": "app", "state": {"running": {"startedAt": time(now())}}});
    ns.report_pod(&text(&app.pods()[0]["metadata"]["name"]), json!({"containerStatuses": [running]}));
    wait_past(now() + 1);
    let (first, _) = ns.force_rotation("auth");
    ns.because("auth", "Degraded", "StaleConsumer");

    app.patch(json!({"metadata": {"labels": {"keywheel.dev/restart": "true"}}}));
    deferred(&ns, "the restart of Deployment");
    assert_eq!((app.mark(), ns.condition("auth", "Degraded")), (Value::Null, None));
    ns.edit("auth", json!({"revoke": [{"kid": first}]}));
    app.restarted(&Value::Null);
}

#[test]
fn a_forced_rotation_restarts_at_once_but_only_those_that_read_what_it_changed() {
    let (ns, _operator) = start_with(window(this_minute() + 86_400));
    let [signer, other] = [("signer", "current.key"), ("other", "ttl")]
        .map(|(name, entry)| Workload::create(&ns, "Deployment", name, reading("auth", entry)));
    signer.roll_out();
    other.roll_out();
    ns.edit("auth", json!({"ttl": "1h"}));
    deferred(&ns, "/other");
    ns.annotate("auth", FORCE_ROTATE, "1");
    signer.restarted(&Value::Null);
    ns.seen("auth");
    assert_eq!(other.mark(), Value::Null);
}

#[test]
fn the_operator_and_plan_give_a_window_the_same_jitter() {
    let mut spec = window(this_minute() + 86_400);
    spec["rotation"]["jitter"] = json!("59m");
    let (ns, _operator) = start_with(spec);
    ns.annotate("auth", ROTATE, "1");
    let opens = deferred(&ns, "the rotation");
    let file = ns.get(POLICY, "auth").unwrap().to_string();
    let plan = parse(&testkit::keywheel().args(["plan", "-f", "-", "-o", "json"]).run_with_input(file).success());
    let rotated = items(&plan[0]["events"]).iter().find(|event| event["action"] == "KeyRotated").unwrap();
    assert_eq!(seconds(&rotated["at"]), opens);
}
