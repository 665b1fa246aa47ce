//! The story of a broken promise: all that happened to its policy around it, in the order of time.

use std::fmt::Write;

use serde_json::Value;
use testkit::faults::witness::{Version, Witness};

use crate::user::User;
use crate::weather::Weather;

/// A story starts this many seconds before its key was first published, so that it has the faults that were under way.
const BEFORE: f64 = 20.0;
const AFTER: f64 = 5.0;
/// These log lines come in hundreds, and only repeat what the list of faults says.
const NOISE: [&str; 2] = ["cannot watch; retrying", "an Event is lost"];

/// One way in which a promise was broken for one key. Times are in Unix seconds.
pub struct Breach {
    pub kid: String,
    pub at: f64,
    pub what: String,
}

/// Tells of the versions, edits, faults and log lines around a breach. The breach's own key is written as `KEY`.
pub fn story(user: &User, breach: &Breach, witness: &Witness, weather: &Weather, logs: &[Value]) -> String {
    let (policy, Breach { kid, at, what }) = (&user.policy, breach);
    let (secrets, rings) = (witness.versions(policy), witness.versions(&format!("{policy}-keyring")));
    let published = secrets.iter().find(|version| version.kids.contains(kid)).map_or(*at, |version| version.seen);
    let window = published.min(*at) - BEFORE..at + AFTER;

    let mut lines = vec![(*at, "BREACH", what.clone())];
    lines.extend(secrets.iter().map(|it| (it.seen, "Secret", describe_secret(it, kid))));
    lines.extend(rings.iter().map(|it| (it.seen, "ring", format!("written, {}", describe_keys(it, kid)))));
    lines.extend(user.acts.iter().map(|act| (act.at, "user", format!("{} {}", act.name, act.detail))));
    lines.extend(weather.faults(policy).into_iter().map(|(at, fault)| (at, "fault", fault)));
    lines.extend(logs.iter().filter_map(|line| describe_log(line, policy)).map(|(at, it)| (at, "log", it)));
    lines.retain(|(at, ..)| window.contains(at));
    lines.sort_by(|a, b| a.0.total_cmp(&b.0));

    let mut story = format!("{policy}, whose propagationDelay is {} s, and its key {kid}: {what}\n", user.delay);
    for (at, source, text) in lines {
        writeln!(story, "  {at:.3} {source:6} {}", text.replace(kid, "KEY")).unwrap();
    }
    story
}

fn describe_secret(version: &Version, kid: &str) -> String {
    let Version { revision, signer, ttl, .. } = version;
    let entry = crate::promises::summary_of(version, kid).map(|entry| format!(" {entry}")).unwrap_or_default();
    format!("revision {revision}, signer {signer}, ttl {ttl}, {}{entry}", describe_keys(version, kid))
}

fn describe_keys(version: &Version, kid: &str) -> String {
    format!("{} keys {} KEY", version.kids.len(), if version.kids.contains(kid) { "with" } else { "without" })
}

/// The time and the fields of a log line, if it is about this policy or about none.
fn describe_log(line: &Value, policy: &str) -> Option<(f64, String)> {
    let mut fields = line.as_object()?.clone();
    let at: jiff::Timestamp = fields.remove("timestamp")?.as_str()?.parse().ok()?;
    fields.retain(|name, _| !["namespace", "target"].contains(&name.as_str()));
    let is_relevant = fields.remove("policy").is_none_or(|named| named == policy)
        && !NOISE.iter().any(|noise| line["message"] == *noise);
    is_relevant.then(|| (at.as_duration().as_secs_f64(), Value::from(fields).to_string()))
}
