//! Stopping the operator at every write. A clean run says how many there are, and each gets policies of its own.

use std::collections::{BTreeSet, HashMap};

use crate::*;

/// The first two leave the operator waiting, to be killed before the write and after it. It survives the last.
const FAULTS: [Fault; 3] = [Fault::Hang, Fault::HangReply, Fault::LoseReply];

/// A write, by its subject and how many of that subject came before it. Outputs are written at once, in no fixed order.
type Point = (Subject, usize);

/// One change to a policy, and the history entry that shows it done.
#[derive(Clone, Copy)]
struct Step {
    act: fn(&Scene, &str),
    action: &'static str,
    records: usize,
}

const CREATE: Step = Step {
    act: |scene, policy| {
        let spec = json!({
            "algorithm": "EdDSA", "publish": {}, "ttl": "1s", "retentionFactor": 1000, "propagationDelay": "1s",
        });
        scene.policy(policy, spec);
    },
    action: "KeysCreated",
    records: 2,
};
const ROTATION: Step =
    Step { act: |scene, policy| drop(scene.annotate(policy, ROTATE, "once")), action: "KeyRotated", records: 1 };
const REVOCATION: Step = Step {
    act: |scene, policy| drop(scene.edit(policy, json!({"revoke": [{"kid": scene.status(policy)["currentKid"]}]}))),
    action: "KeyRevoked",
    records: 1,
};
const EXPIRY: Step = Step {
    act: |scene, policy| drop(scene.edit(policy, json!({"retentionFactor": 1}))),
    action: "KeyExpired",
    records: 1,
};
const SWEEP: Step = Step {
    act: |scene, policy| drop(scene.edit(policy, json!({"cleanupInterval": "1s"}))),
    action: "KeyPruned",
    records: 1,
};

impl Step {
    fn is_done(self, scene: &Scene, policy: &str) -> bool {
        scene.history(policy, self.action).len() >= self.records
    }

    fn run(self, scene: &Scene, policies: &[String]) {
        policies.iter().for_each(|policy| (self.act)(scene, policy));
        policies.iter().for_each(|policy| wait_until(self.action, || self.is_done(scene, policy)));
    }
}

/// How many keys a policy has made, holds and accepts, and how many have signed.
fn tally(scene: &Scene, policy: &str) -> [usize; 4] {
    let count = |secret: &str| scene.witness.latest(secret).kids.len();
    let (made, signed) = (scene.witness.keys_made(policy), scene.witness.signers(policy).len());
    [made, count(&format!("{policy}-keyring")), count(policy), signed]
}

/// Interrupts `step` at each of its writes in each way, and expects the same [`tally`] of every policy.
fn interrupt(set_up: &[Step], step: Step, expected: [usize; 4]) {
    let scene = Scene::new();
    let mut operator = scene.operator().args(&["--concurrency=100"]).start();
    let prepare = |policies: &[String]| set_up.iter().for_each(|step| step.run(&scene, policies));

    prepare(&["clean".into()]);
    let before = scene.proxy.writes().len();
    step.run(&scene, &["clean".into()]);
    let clean: Vec<_> = scene.proxy.writes()[before..].iter().map(|call| call.subject).collect();
    assert!(clean.contains(&Subject::Ring), "{clean:?}");

    let mut points = HashMap::new();
    for (index, subject) in clean.iter().enumerate() {
        let point = (*subject, clean[..index].iter().filter(|earlier| *earlier == subject).count());
        for fault in FAULTS {
            points.insert(format!("{fault:?}-{subject:?}-{}", point.1).to_lowercase(), (point, fault));
        }
    }
    let policies: Vec<_> = points.keys().cloned().collect();
    prepare(&policies);
    scene.proxy.inject(at_points(points));
    policies.iter().for_each(|policy| (step.act)(&scene, policy));
    let is_stopped = |call: &Call| match call.fault {
        Some(Fault::Hang) => true,
        fault => fault == Some(Fault::HangReply) && call.code.is_some(),
    };
    for policy in &policies {
        wait_until(&format!("{policy} to stop or finish"), || {
            !scene.proxy.calls(|call| call.policy == *policy && is_stopped(call)).is_empty()
                || step.is_done(&scene, policy)
        });
    }
    operator.kill();
    for fault in FAULTS {
        let hit: Vec<_> = scene.proxy.calls(|call| call.fault == Some(fault)).iter().map(|it| it.subject).collect();
        // A slow delivery takes more writes to record, so the clean run may have made some twice that others make once.
        let missed: Vec<_> = clean.iter().filter(|subject| !hit.contains(subject)).collect();
        assert!(missed.is_empty(), "{fault:?} never met a write of {missed:?}");
    }
    println!("a clean run writes {clean:?}");

    scene.proxy.heal();
    operator.restart();
    policies.iter().for_each(|policy| wait_until(step.action, || step.is_done(&scene, policy)));
    scene.assert_settles(&mut operator);
    scene.witness.catch_up();
    let events = scene.list("Event");
    for policy in policies.iter().map(String::as_str).chain(["clean"]) {
        scene.ready(policy);
        assert_eq!(tally(&scene, policy), expected, "{policy}");
        assert_eq!(scene.history(policy, step.action).len(), step.records, "{policy}");
        let published = scene.get("ConfigMap", &format!("{policy}-jwks")).unwrap();
        assert_eq!(published["data"]["jwks.json"], scene.entries(policy)["jwks.json"], "{policy}");
        let about = || events.iter().filter(|event| event["involvedObject"]["name"] == policy);
        let raised = |event: &&Value| event["reason"] == step.action;
        assert_eq!(about().filter(raised).count(), 1, "{policy} has one {} Event", step.action);
        let alarms = ["KeysLost", "KeyringRecovered"];
        assert!(about().all(|event| !alarms.contains(&&*text(&event["reason"]))), "{policy} raised a false alarm");
    }
}

/// Gives each policy its fault at its point. One that is to be killed then writes no more, however long that takes.
fn at_points(points: HashMap<String, (Point, Fault)>) -> impl FnMut(&Call) -> Option<Fault> {
    let (mut counts, mut stopped) = (HashMap::<String, usize>::new(), BTreeSet::new());
    move |call| {
        let &((subject, earlier), fault) = points.get(&call.policy).filter(|_| call.is_write)?;
        if stopped.contains(&call.policy) {
            return Some(Fault::Drop);
        }
        let count = counts.entry(call.policy.clone()).or_default();
        *count += usize::from(call.subject == subject);
        let is_point = call.subject == subject && *count == earlier + 1;
        stopped.extend((is_point && fault != Fault::LoseReply).then(|| call.policy.clone()));
        is_point.then_some(fault)
    }
}

#[test]
fn a_creation_interrupted_at_any_write_makes_one_pair_of_keys() {
    interrupt(&[], CREATE, [2, 2, 2, 1]);
}

#[test]
fn a_rotation_interrupted_at_any_write_happens_once() {
    interrupt(&[CREATE], ROTATION, [3, 3, 3, 2]);
}

#[test]
fn a_revocation_interrupted_at_any_write_removes_the_key() {
    interrupt(&[CREATE], REVOCATION, [3, 2, 2, 2]);
}

#[test]
fn an_expiry_interrupted_at_any_write_removes_the_key() {
    interrupt(&[CREATE, ROTATION], EXPIRY, [3, 3, 2, 2]);
}

#[test]
fn a_sweep_interrupted_at_any_write_destroys_the_key() {
    interrupt(&[CREATE, ROTATION, EXPIRY], SWEEP, [3, 2, 2, 2]);
}

#[test]
fn ten_restarts_and_idle_edits_make_no_new_key() {
    let (scene, mut operator, _) = Scene::running();
    let (entries, due) = (scene.entries("auth"), scene.status("auth")["nextRotationAt"].clone());
    for round in 1..=10 {
        let mark = json!({"round": round.to_string()});
        scene.patch("JwtSecretPolicy", "auth", json!({"metadata": {"labels": mark, "annotations": mark}}));
        scene.edit("auth", json!({"cleanupInterval": format!("{round}m")}));
        operator.restart();
        scene.ready("auth");
        scene.policy("auth", on_request());
    }
    scene.assert_settles(&mut operator);
    let status = scene.ready("auth");
    assert_eq!((scene.keys_made("auth"), items(&status["history"]).len()), (2, 2));
    assert_eq!((scene.entries("auth"), &status["nextRotationAt"]), (entries, &due));
}
