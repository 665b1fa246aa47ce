//! Random schedules, put to both `plan` and the parser that Kubernetes uses for a CronJob. `SEED` and `CASES` vary them.

use std::process::Command;

use croner::parser::{CronParser, Seconds};
use jiff::{
    Timestamp,
    tz::{AmbiguousOffset, TimeZone},
};
use proptest::{
    prelude::*,
    sample::select,
    strategy::ValueTree,
    test_runner::{Config, RngSeed, TestRunner},
};
use serde_json::{Value, json};
use testkit::{Run, items, keywheel, policy_object, repository};

const ROTATIONS: usize = 4;

/// Each zone is tried from shortly before its clocks change, if they do.
const PLACES: [(&str, &str); 8] = [
    ("UTC", "2027-01-15T00:00:00Z"),
    ("Asia/Kolkata", "2028-02-27T11:11:11Z"),
    ("Europe/Paris", "2027-03-28T00:57:00Z"),
    ("Europe/Paris", "2027-10-30T23:57:00Z"),
    ("America/New_York", "2027-03-13T17:00:00Z"),
    ("America/New_York", "2027-11-07T04:57:00Z"),
    ("Australia/Sydney", "2027-04-03T14:57:00Z"),
    ("Australia/Sydney", "2027-10-02T15:57:00Z"),
];

/// The rare forms, which chance alone might miss.
#[rustfmt::skip]
const CHOSEN: [&str; 30] = [
    "0 2 1 * */1", "0 2 */1 * 1", "0 2 1 * ?/1", "0 2 1 * 3,*", "0 2 1-31 * 1", "0 2 * * 1/2", "0 2 1 * +5", "0 2 , * 5",
    "0 2 5 * ,", "0 2 , * *", ", 2 * * *", "0 2 1 * *-3", "0 2 */70000 * *", "30 2 * * *", "30 1 * * *", "0 0 30 2 */1",
    "0 0 30 2 *", "0 2 L * *", "0 2 15W * *", "0 2 * * 6#1", "0 2 * * sat-sun", "0 2 1 * +MON", "@yearly", "@annually",
    "@monthly", "@weekly", "@midnight", "@hourly", "@DAILY", "@every 1h30m",
];

/// One field, with values from `first` to one past `last`. `names` stand for the values, in order.
fn field(first: usize, last: usize, names: &'static str) -> impl Strategy<Value = String> {
    let value = (first..=last + 1, 0..6).prop_map(move |(value, spelling)| {
        match (names.split_whitespace().nth(value - first), spelling) {
            (Some(name), 0) => name.to_owned(),
            (Some(name), 1) => name.to_uppercase(),
            (_, 2) => format!("{value:02}"),
            _ => value.to_string(),
        }
    });
    let range = (first..=last, first..=last).prop_map(|(a, b)| format!("{}-{}", a.min(b), a.max(b)));
    let span = prop_oneof![
        6 => select(vec!["*", "*", "?"]).prop_map(String::from),
        8 => value.clone(),
        3 => range,
        1 => (value.clone(), value).prop_map(|(a, b)| format!("{a}-{b}")),
    ];
    let step = prop_oneof![6 => Just(""), 3 => select(vec!["/1", "/1", "/2", "/3", "/7", "/40"])];
    let item = (span, step).prop_map(|(span, step)| format!("{span}{step}"));
    prop_oneof![1 => Just("*".to_owned()), 3 => prop::collection::vec(item, 1..3).prop_map(|items| items.join(","))]
}

fn random_schedules() -> impl Iterator<Item = String> {
    let number = |name, default: usize| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut runner =
        TestRunner::new(Config { rng_seed: RngSeed::Fixed(number("SEED", 1) as u64), ..Config::default() });
    let months = field(1, 12, "jan feb mar apr may jun jul aug sep oct nov dec");
    let fields =
        (field(0, 59, ""), field(0, 23, ""), field(1, 31, ""), months, field(0, 6, "sun mon tue wed thu fri sat"));
    let schedule = fields.prop_map(|fields| <[String; 5]>::from(fields).join(" "));
    (0..number("CASES", 800)).map(move |_| schedule.new_tree(&mut runner).unwrap().current())
}

/// The first `count` runs of a CronJob with each schedule. There are none at all if Kubernetes refuses it.
fn cronjob_runs(schedules: &[String], zone: &str, after: Timestamp, count: usize) -> Vec<Option<Vec<i64>>> {
    let ask = |schedule| json!({"schedule": schedule, "zone": zone, "after": after.as_second(), "count": count});
    let mut go = Command::new("go");
    go.args(["run", "-buildvcs=false", "."]).current_dir(repository("crates/cluster-tests/tests/commands/cronjob"));
    go.envs([("GOWORK", "off"), ("CGO_ENABLED", "0")]);
    serde_json::from_str(&go.run_with_input(schedules.iter().map(ask).collect::<Value>().to_string()).success())
        .unwrap()
}

/// The rotations of a policy with each schedule. There are none at all if it would be Stalled.
fn rotations(schedules: &[String], zone: &str, start: Timestamp) -> Vec<Option<Vec<i64>>> {
    let policy = |(index, schedule)| {
        // No key expires meanwhile, which keeps the forecasts short.
        let spec = json!({
            "ttl": "3650d", "maxRetention": "3650d", "allowLongRetention": true, "propagationDelay": "1s",
            "rotation": {"schedule": schedule, "timeZone": zone},
        });
        format!("---\n{}\n", policy_object(&format!("case-{index}"), spec))
    };
    let output = keywheel()
        .args(["plan", "-f", "-", "-o", "json", "--at", &start.to_string(), "--rotations", &ROTATIONS.to_string()])
        .run_with_input(schedules.iter().enumerate().map(policy).collect::<String>());
    let forecasts: Vec<Value> = serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let times = |forecast: &Value| {
        let rotations = items(&forecast["events"]).iter().filter(|event| event["action"] == "KeyRotated");
        let times = rotations.map(|event| event["at"].as_str().unwrap().parse::<Timestamp>().unwrap().as_second());
        items(&forecast["stalled"]).is_empty().then(|| times.collect())
    };
    forecasts.iter().map(times).collect()
}

/// The first release gave its schedules to `croner` in this way, and took those that ever fall due.
fn first_release_took(schedule: &str) -> bool {
    let parser = CronParser::builder().seconds(Seconds::Disallowed).sloppy_ranges(true).build();
    let epoch = chrono::DateTime::UNIX_EPOCH.naive_utc();
    parser.parse(&schedule.replace('?', "*")).is_ok_and(|cron| cron.find_next_occurrence(&epoch, false).is_ok())
}

/// Puts the times on a wall clock into `zone`: a skipped one an hour later, and a repeated one only the first time. The flag
/// says that there was such a time.
fn once_each(wall_times: &[i64], zone: &TimeZone) -> (Vec<i64>, bool) {
    let in_zone = |wall: &i64| {
        let time = zone.to_ambiguous_timestamp(TimeZone::UTC.to_datetime(Timestamp::from_second(*wall).unwrap()));
        let is_odd = !matches!(time.offset(), AmbiguousOffset::Unambiguous { .. });
        (time.compatible().unwrap().as_second(), is_odd)
    };
    let mut times: Vec<(i64, bool)> = wall_times.iter().map(in_zone).collect();
    times.sort_unstable();
    times.dedup_by_key(|(at, _)| *at);
    times.truncate(ROTATIONS);
    (times.iter().map(|(at, _)| *at).collect(), times.iter().any(|(_, is_odd)| *is_odd))
}

#[test]
fn a_schedule_means_what_it_means_to_a_cronjob() {
    let random: Vec<String> = random_schedules().collect();
    let (mut same, mut moved, mut extended, mut refused) = (0, 0, 0, 0);
    for ((name, start), random) in PLACES.into_iter().zip(random.chunks(random.len().div_ceil(PLACES.len()))) {
        let schedules: Vec<String> = CHOSEN.map(String::from).into_iter().chain(random.iter().cloned()).collect();
        let (zone, start) = (TimeZone::get(name).unwrap(), start.parse().unwrap());
        let ours = rotations(&schedules, name, start);
        let theirs = cronjob_runs(&schedules, name, start, ROTATIONS);
        // A skipped hour has up to 60 times in it, and those of the next hour come among them.
        let wall_start = TimeZone::UTC.to_timestamp(zone.to_datetime(start)).unwrap();
        let on_the_wall = cronjob_runs(&schedules, "UTC", wall_start, 60 + ROTATIONS);
        assert_eq!(ours.len(), schedules.len());

        for (index, schedule) in schedules.iter().enumerate() {
            let case = format!("{schedule:?} in {name} from {start}");
            let Some(wall_times) = on_the_wall[index].as_ref().filter(|times| !times.is_empty()) else {
                assert_eq!(ours[index].is_some(), first_release_took(schedule), "{case}");
                *if ours[index].is_some() { &mut extended } else { &mut refused } += 1;
                continue;
            };
            match once_each(wall_times, &zone) {
                (times, true) if !schedule.starts_with("@every") => {
                    assert_eq!(ours[index], Some(times), "{case}");
                    moved += 1;
                }
                _ => {
                    assert_eq!(ours[index], theirs[index], "{case}");
                    same += 1;
                }
            }
        }
    }
    println!("{same} as a CronJob, {moved} across a change of the clocks, {extended} beyond it, {refused} refused");
    assert!(same > 200 && [moved, extended, refused].iter().all(|count| *count > 20), "too few cases of some kind");
}
