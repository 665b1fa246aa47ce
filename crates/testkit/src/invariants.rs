//! What must hold of every status that the operator writes, whatever a test has done.

use std::collections::HashSet;

use serde_json::Value;

use super::items;
use super::policy::find_condition;

/// The rules that a policy's status breaks.
pub(super) fn violations(policy: &Value) -> Vec<&'static str> {
    let status = &policy["status"];
    let Some(observed) = status["observedGeneration"].as_u64() else {
        // No operator has seen it yet.
        return Vec::new();
    };
    let (conditions, keys) = (items(&status["conditions"]), items(&status["keys"]));
    let is_true = |type_| find_condition(status, type_).is_some_and(|condition| condition["status"] == "True");
    let unusual = || conditions.iter().filter(|condition| condition["type"] != "Ready");
    let has = |object: &Value, field: &str| object[field].as_str().is_some_and(|text| !text.is_empty());
    let distinct =
        |list: &[Value], field| list.iter().map(|item| &item[field]).collect::<HashSet<_>>().len() == list.len();
    let named_by = |field: &str, state: &str| {
        keys.iter().filter(|key| key["state"] == state).map(|key| &key["kid"]).eq(status.get(field))
    };

    let rules = [
        ("observedGeneration is not ahead", Some(observed) <= policy["metadata"]["generation"].as_u64()),
        ("Ready is always there", find_condition(status, "Ready").is_some()),
        ("no condition repeats", distinct(conditions, "type")),
        (
            "the others are Stalled, Degraded and RotationPending",
            unusual().all(|it| ["Stalled", "Degraded", "RotationPending"].iter().any(|type_| it["type"] == *type_)),
        ),
        (
            "they are there only while true, and say why",
            unusual().all(|it| it["status"] == "True" && has(it, "message")),
        ),
        (
            "conditions have a reason and a time",
            conditions.iter().all(|it| has(it, "reason") && has(it, "lastTransitionTime")),
        ),
        ("a Stalled policy is not Ready", !(is_true("Stalled") && is_true("Ready"))),
        (
            "a Ready policy has a signing key and a Secret",
            !is_true("Ready") || has(status, "currentKid") && has(status, "secretName"),
        ),
        ("no kid repeats", distinct(keys, "kid")),
        ("currentKid names the one Current key", named_by("currentKid", "Current")),
        ("nextKid names the one Next key", named_by("nextKid", "Next")),
        ("history has at most 50 entries", items(&status["history"]).len() <= 50),
    ];
    rules.into_iter().filter(|(_, holds)| !holds).map(|(rule, _)| rule).collect()
}
