//! Apps that read a mounted Secret, each seeing it with a different lag.

use std::path::Path;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use testkit::{steps::*, traffic::Traffic, volume::Volume};

use crate::app::{App, Library, python};
use crate::history::{History, project};
use crate::recipe::{Pace, manifest};
use crate::traffic::{Pod, exchange, has_survived_enough, keep_up};

const PACE: Pace = Pace { ttl: 3, propagation_delay: 4, interval: Some(5) };
/// Just within the `propagationDelay`.
const LONGEST_LAG: Duration = Duration::from_secs(3);

type Program = Box<dyn Fn(&Path) -> App>;

struct Fleet<'a> {
    ns: &'a Namespace,
    deployment: Value,
    history: History,
    pods: Vec<(Pod, Volume)>,
    traffic: Traffic,
    /// Has the first version of the Secret for ever, like somebody who stole it.
    thief: (Pod, Volume),
}

impl<'a> Fleet<'a> {
    fn start(ns: &'a Namespace, deployment: Value, programs: &[(String, Program)]) -> Self {
        ns.apply(deployment.clone());
        let history = History::of(ns, &deployment);
        let start = |(name, program): &(String, Program)| {
            let volume = Volume::new(&project(&deployment, history.first()));
            let signs_with = history.first()["current.kid"].clone();
            (Pod { name: name.clone(), signs_with, app: program(volume.path()) }, volume)
        };
        let (pods, thief) = (programs.iter().map(start).collect(), start(&programs[0]));
        Self { ns, deployment, history, pods, traffic: Traffic::default(), thief }
    }

    fn round(&mut self) {
        let as_of = SystemTime::now();
        self.history.look(self.ns);
        let count = self.pods.len();
        for (index, (pod, volume)) in self.pods.iter_mut().enumerate() {
            let entries = self.history.late_by(LONGEST_LAG * index as u32 / (count as u32 - 1));
            volume.deliver(&project(&self.deployment, entries));
            // Otherwise the kid on record could be ahead of the one that it signs with.
            pod.app.catch_up(entries);
            pod.signs_with.clone_from(&entries["current.kid"]);
        }
        exchange(&mut self.traffic, as_of, PACE.ttl, self.pods.iter_mut().map(|(pod, _)| pod));
    }

    fn survives_rotations_and_then_refuses_the_first_key(mut self) {
        keep_up(|| {
            self.round();
            has_survived_enough(&self.traffic)
        });
        wait_until("every pod to refuse the first key", || {
            self.round();
            let stolen = self.thief.0.app.sign("thief").unwrap();
            let refused = self.pods.iter_mut().all(|(pod, _)| pod.app.verify(&stolen).is_err());
            // The thief accepting it afterwards shows that it was not refused for having expired.
            has_survived_enough(&self.traffic) && refused && self.thief.0.app.verify(&stolen).is_ok()
        });
    }
}

fn every_library() -> [(String, Program); 5] {
    Library::ALL.map(|library| (format!("{library:?}"), Box::new(move |keys: &Path| library.start(keys)) as Program))
}

fn config_app(keys: &Path) -> App {
    let mut legacy = python("crates/cluster-tests/tests/consumers/apps/legacy.py");
    App::spawn(legacy.arg(PACE.ttl.to_string()).arg("json").arg(keys.join("jwt.json")))
}

#[test]
fn the_recipes_in_five_languages_refuse_no_valid_token_however_they_lag() {
    let (ns, _operator) = start();
    PACE.apply(&ns, "mounted/policy.yaml");
    Fleet::start(&ns, manifest("mounted/app.yaml"), &every_library())
        .survives_rotations_and_then_refuses_the_first_key();
}

#[test]
fn a_one_key_app_that_has_moved_to_the_key_set_changes_to_rs256_with_no_token_lost() {
    let (ns, _operator) = start();
    let name = PACE.apply(&ns, "one-key/policy.yaml");
    let mut deployment = manifest("mounted/app.yaml");
    deployment["spec"]["template"]["spec"]["volumes"][0]["secret"]["secretName"] = json!(name);
    let mut fleet = Fleet::start(&ns, deployment, &every_library());
    fleet.round();
    assert_eq!(ns.entries(&name)["algorithm"], "HS256");

    ns.apply(PACE.policy("one-key/rs256.yaml"));
    fleet.survives_rotations_and_then_refuses_the_first_key();
    assert_eq!(ns.entries(&name)["algorithm"], "RS256");
    assert!(!ns.entries(&name).contains_key("JWT_SECRET"));
}

#[test]
fn an_app_with_a_json_config_and_its_own_grace_period_refuses_no_valid_token() {
    let (ns, _operator) = start();
    PACE.apply(&ns, "json-config/policy.yaml");
    let programs = ["prompt", "late"].map(|name| (name.into(), Box::new(config_app) as Program));
    Fleet::start(&ns, manifest("json-config/app.yaml"), &programs).survives_rotations_and_then_refuses_the_first_key();
}

#[test]
fn the_grace_period_in_the_json_config_ends_at_the_old_keys_deadline() {
    let (ns, _operator) = start();
    let name = Pace { ttl: 600, interval: None, ..PACE }.apply(&ns, "json-config/policy.yaml");
    let old = ns.entries(&name)["current.kid"].clone();
    ns.annotate(&name, "keywheel.dev/rotate", "once");

    let seconds = |time: &Value| Some(time.as_str()?.parse::<jiff::Timestamp>().unwrap().as_second());
    wait_until("the two deadlines to agree", || {
        let (config, key) = (parse(&ns.entries(&name)["jwt.json"]), ns.key(&name, &old));
        let apps_deadline = seconds(&config["rotationTime"]).unwrap() + config["gracePeriod"].as_i64().unwrap() / 1000;
        config["oldSecretKeyId"] == old && seconds(&key["expiresAt"]) == Some(apps_deadline)
    });
}
