//! A rotation is judged by the slots that apps really have.

use super::{reader::env_from, *};
use crate::{
    Audience, Reader, SlotRule,
    resource::{Id, Kind, Workload},
};

const CURRENT: &str = "{{ current.key }}";
const SECONDARY: &str = "{{ secondary.key }}";
const PREVIOUS: &str = "{{ previous.key }}";
const FALLBACKS: &str = "{{ keys[1:] | map(attribute='key') | join(' ') }}";

/// A policy whose entries `A`, `B` and so on have these templates.
fn templated(texts: &[&str], mut spec: Value) -> Rig {
    spec["secret"]["templates"] = ('A'..).zip(texts).map(|(name, text)| (name.to_string(), json!(text))).collect();
    Rig::new(spec)
}

fn imported(entries: &[(&str, &str)]) -> Rig {
    let previous = entries.get(1).map(|(name, _)| json!({"key": name}));
    let import = json!({"secretName": "auth", "current": {"key": entries[0].0}, "previous": previous});
    Rig::idle(json!({})).with_source(entries).start(json!({"import": import}))
}

fn variables(entries: &[&str]) -> Value {
    let variable = |entry| json!({"valueFrom": {"secretKeyRef": {"name": "auth", "key": entry}}});
    json!({"name": "app", "env": entries.iter().map(variable).collect::<Value>()})
}

fn reading(entries: &[&str]) -> Value {
    json!({"containers": [variables(entries)]})
}

fn mounting(mut volume: Value, sub_path: &str) -> Value {
    volume["name"] = json!("keys");
    json!({"containers": [{"name": "app", "volumeMounts": [{"name": "keys", "subPath": sub_path}]}], "volumes": [volume]})
}

fn whole_mount() -> Value {
    mounting(json!({"secret": {"secretName": "auth"}}), "")
}

impl Rig {
    /// Adds a pod that has yet to start, so that it holds no keys and only its slots can make anything wait.
    fn with_pod(self, spec: Value) -> Self {
        let metadata = json!({"name": "app", "creationTimestamp": self.now});
        self.with_pod_of(metadata, spec)
    }

    fn with_pod_of(mut self, metadata: Value, spec: Value) -> Self {
        self.pods.push(Arc::new(serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()));
        self
    }

    /// How many of four rotations happen, when they are asked for an hour apart and their keys live for days.
    fn rotations(&mut self) -> usize {
        for request in 0..4 {
            self.annotate(&[("rotate", &request.to_string())]);
            self.run(HOUR);
        }
        self.times(Reason::KeyRotated).len()
    }

    #[track_caller]
    fn assert_short(&self, parts: &[&str]) {
        assert_eq!((self.findings(), self.waiting()), (vec![Reason::TooFewSlots], Some(Reason::TooFewSlots)));
        let message = &self.step().findings[0].message;
        assert!(parts.iter().all(|part| message.contains(part)), "{message}");
    }
}

#[test]
fn templates_allow_as_many_rotations_as_they_have_slots_for_however_they_are_read() {
    let retired = "{% for key in keys if key.state == 'Retired' %}{{ key.key }}{% endfor %}";
    let cases: [(&[&str], usize); 13] = [
        (&[CURRENT, PREVIOUS], 0),
        (&["{{ current.key }},{{ previous.key }}"], 0),
        (&[CURRENT, "{{ next.key }}"], 0),
        (&[CURRENT, retired], 0),
        (&["{{ keys[0].key }}", "{{ keys[1].key }}"], 0),
        (&[CURRENT, PREVIOUS, "{{ keys | map(attribute='kid') | join }}"], 0),
        (&[CURRENT, SECONDARY], 1),
        (&[CURRENT, PREVIOUS, "{{ next.key }}"], 1),
        (&["{{ keys[:3] | map(attribute='jwk') | list | tojson }}"], 1),
        (&["{{ keys[:4] | map(attribute='key') | join }}"], 2),
        (&[CURRENT, FALLBACKS], 4),
        (&[CURRENT, "{{ next.key }}", retired], 4),
        (&[CURRENT, "{{ jwks | tojson }}"], 4),
    ];
    for (texts, expected) in cases {
        for pod in [None, Some(env_from()), Some(reading(&["A", "B", "C", "ttl"]))] {
            let mut rig = pod.iter().cloned().fold(templated(texts, json!({})), Rig::with_pod);
            assert_eq!(rig.rotations(), expected, "{texts:?} for {pod:?}");
            assert_eq!(rig.findings().contains(&Reason::TooFewSlots), expected < 4, "{texts:?} for {pod:?}");
        }
    }
}

#[test]
fn a_ring_of_two_keys_has_its_second_key_in_the_second_item_of_the_list_and_never_in_previous() {
    for (second, rotates) in [("{{ (keys | last).key }}", true), ("{{ keys[1].key }}", true), (PREVIOUS, false)] {
        let mut rig = templated(&[CURRENT, second], json!({"maxKeys": 2})).with_pod(env_from());
        assert_eq!(rig.rotations(), usize::from(rotates), "{second}");
    }
}

#[test]
fn one_key_that_could_verify_stops_a_rotation_in_every_way_of_reading_it() {
    let item = json!([{"key": "current.key", "path": "key"}]);
    let pods = [
        reading(&["current.key"]),
        reading(&["current.jwk", "current.kid"]),
        // The entry is there only with maxKeys: 2.
        reading(&["current.key", "secondary.key"]),
        reading(&["A"]),
        env_from(),
        mounting(json!({"secret": {"secretName": "auth", "items": item}}), ""),
        mounting(json!({"secret": {"secretName": "auth"}}), "current.key"),
        mounting(json!({"projected": {"sources": [{"secret": {"name": "auth", "items": item}}]}}), ""),
        json!({"initContainers": [variables(&["A"])], "containers": [{"name": "main"}]}),
    ];
    for pod in pods {
        let mut rig = templated(&[CURRENT], json!({})).with_pod(whole_mount()).with_pod(pod.clone());
        assert_eq!(rig.rotations(), 0, "{pod}");
        rig.assert_short(&["Pod /app", "just one key", "keywheel.dev/signs-only"]);
    }
    for entries in [&["current.pub"][..], &["current.key", "current.pub"], &["A"]] {
        let mut rig = templated(&["{{ current.cert }}"], json!({"algorithm": "ES256"})).with_pod(reading(entries));
        assert_eq!(rig.rotations(), 0, "{entries:?}");
        rig.assert_short(entries);
    }
}

#[test]
fn no_pod_that_has_room_or_cannot_verify_holds_anything_up() {
    let beside = |other: &str| json!({"containers": [variables(&["A"]), variables(&[other])]});
    let after_init = json!({"initContainers": [variables(&["A"])], "containers": [variables(&["jwks.json"])]});
    for pod in
        [whole_mount(), reading(&["A", "jwks.json"]), reading(&["ttl", "other"]), beside("jwks.json"), after_init]
    {
        assert_eq!(templated(&[CURRENT], json!({})).with_pod(pod.clone()).rotations(), 4, "{pod}");
    }
    for pod in [reading(&["current.key"]), reading(&["current.jwk"]), reading(&["A"]), env_from()] {
        assert_eq!(templated(&[CURRENT], json!({"algorithm": "ES256"})).with_pod(pod.clone()).rotations(), 4, "{pod}");
    }
    assert_eq!(Rig::new(json!({})).with_pod(env_from()).rotations(), 4);
    assert_eq!(templated(&[CURRENT], json!({})).rotations(), 4, "the template may be for a signer");
}

#[test]
fn a_sidecar_with_every_key_does_nothing_for_a_container_that_verifies_with_too_few() {
    for entries in [&["current.pub"][..], &["current.pub", "A"]] {
        let pod = json!({"containers": [variables(entries), variables(&["jwks.json"])]});
        assert_eq!(templated(&["{{ previous.pub }}"], json!({"algorithm": "ES256"})).with_pod(pod).rotations(), 0);
    }
}

#[test]
fn the_annotation_excuses_one_key_and_nothing_else() {
    for (entries, value, expected) in [(&["A"][..], "true", 4), (&["A"], "false", 0), (&["A", "B"], "true", 0)] {
        let rig = || templated(&[CURRENT, "{{ next.key }}"], json!({}));
        let metadata = json!({"annotations": {"keywheel.dev/signs-only": value}});
        assert_eq!(rig().with_pod_of(metadata, reading(entries)).rotations(), expected);
        let mut rig = rig().with_pod(reading(entries));
        rig.annotate(&[("signs-only", value)]);
        assert_eq!(rig.rotations(), expected);
    }
}

#[test]
fn a_followed_key_does_not_wait_for_a_pod_with_one_key() {
    let mut rig = Rig::idle(json!({"import": {"secretName": "vault", "current": {"key": "K"}, "follow": true}}));
    rig = rig.with_pod(reading(&["current.key"]));
    for secret in [OLD, NOW] {
        rig.offer(secret);
        rig.run(HOUR);
        assert_eq!((rig.entry("current.key"), rig.findings()), (secret.into(), vec![]));
    }
}

#[test]
fn the_schedule_and_a_pin_wait_too_but_no_revocation_or_forced_rotation_does() {
    let mut rig = templated(&[CURRENT, PREVIOUS], json!({})).with_pod(env_from());
    let first = rig.current();
    rig.run(29 * DAY);
    assert_eq!(rig.findings(), [], "nothing is wrong until a rotation is wanted");
    rig.run(9 * DAY);
    rig.assert_short(&["A and B", "`secondary`"]);
    rig.edit(json!({"pin": rig.next()}));
    rig.assert_short(&["A and B"]);
    assert_eq!(rig.current(), first);

    rig.set(json!({"pin": null}));
    rig.annotate(&[("force-rotate", "1")]);
    let second = rig.current();
    rig.revoke(&second, DAY);
    rig.run(HOUR);
    assert!(second != first && rig.current() != second && rig.accepts(&second));
    rig.run(3 * DAY);
    assert!(!rig.accepts(&first) && !rig.accepts(&second));
}

#[test]
fn a_rotation_that_waits_for_slots_is_not_said_to_wait_for_its_window() {
    let windows = json!([{"schedule": "0 2 * * 0", "duration": "1h"}]);
    let mut rig = templated(&[CURRENT, PREVIOUS], json!({"rotation": {"windows": windows}}));
    assert_eq!(rig.rotations(), 0);
    rig.run(20 * DAY);
    rig.assert_short(&["A and B"]);
}

#[test]
fn an_entry_that_was_imported_in_place_is_judged_unless_the_pods_have_moved_on() {
    let one_key = || imported(&[("JWT_SECRET", NOW)]);
    for mut rig in [one_key(), one_key().with_pod(env_from()), one_key().with_pod(whole_mount())] {
        assert_eq!(rig.rotations(), 0);
        rig.assert_short(&["JWT_SECRET", "just one key"]);
    }
    assert_eq!(one_key().with_pod(reading(&["current.jwk", "jwks.json"])).rotations(), 4);
    assert_eq!(imported(&[("KEY", NOW), ("FALLBACKS", &json!([OLD]).to_string())]).rotations(), 4);
}

#[test]
fn two_imported_entries_show_each_key_before_it_signs_and_until_it_expires() {
    let mut rig = imported(&[("KEY", NOW), ("OLD", OLD)]);
    assert_eq!(rig.rotations(), 0);
    rig.assert_short(&["KEY and OLD", "1 Retired key"]);
    rig.run(2 * DAY);
    rig.annotate(&[("rotate", "again")]);
    rig.run(3 * DAY);
    let after_expiry: Vec<i64> = rig.times(Reason::KeyExpired).iter().map(|at| at + 1 + 10 * MINUTE).collect();
    assert_eq!((rig.times(Reason::KeyRotated), after_expiry.len()), (after_expiry[..2].to_vec(), 2));
}

#[test]
fn no_change_of_family_is_made_while_a_template_shows_bare_keys() {
    let looped = "{% for key in keys %}{{ key.kid }}={{ key.key | b64encode }} {% endfor %}";
    for (from, to) in [("HS256", "ES256"), ("EdDSA", "HS256")] {
        for second in [SECONDARY, PREVIOUS, FALLBACKS, looped, "{% set other = next %}{{ other['key'] }}"] {
            let mut rig = templated(&[CURRENT, second], json!({"algorithm": from}));
            rig.edit(json!({"algorithm": to}));
            assert_eq!(rig.findings(), [Reason::InvalidSpec], "{second}");
            assert!(rig.step().findings[0].message.contains("templates[\"B\"]"));
            rig.annotate(&[("revoke-all", "1")]);
            rig.run(40 * DAY);
            assert!(rig.ring().keys().all(|(_, key)| key.algorithm().to_string() == from), "{second}");
        }
    }
}

#[test]
fn a_change_of_family_goes_on_for_apps_that_can_tell_the_keys_apart_and_waits_for_others() {
    let labelled = "{% for key in keys %}{{ key.algorithm }}={{ key.key }} {% endfor %}";
    let jwks = "{{ keys | map(attribute='jwk') | list | tojson }}";
    for (second, algorithm) in [(labelled, "ES256"), (jwks, "ES256"), ("{{ secondary.jwk | tojson }}", "HS256")] {
        let mut rig = templated(&["{{ current.jwk | tojson }}", second], json!({})).with_pod(env_from());
        rig.edit(json!({"algorithm": "ES256"}));
        rig.run(HOUR);
        assert_eq!(rig.entry("algorithm"), algorithm, "{second}");
    }
    for previous in [OLD.to_owned(), json!([OLD]).to_string()] {
        let mut rig = imported(&[("KEY", NOW), ("OLD", &previous)]);
        rig.edit(json!({"algorithm": "ES256"}));
        rig.run(9 * DAY);
        rig.assert_short(&["KEY and OLD", "spec.algorithm"]);
        assert!(rig.entry("KEY") == NOW && !rig.entry("OLD").contains("KEY-----"));
    }
}

#[test]
fn a_list_of_hmac_secrets_leaves_out_the_public_key_of_an_earlier_algorithm() {
    let mut rig = Rig::new(json!({"algorithm": "ES256"}));
    rig.edit(json!({"algorithm": "HS256"}));
    rig.run(HOUR);
    rig.edit(json!({"secret": {"templates": {"A": FALLBACKS, "B": "{{ keys | length }}"}}}));
    assert_eq!((rig.entry("A").split(' ').count(), rig.entry("B")), (1, "3".into()));
}

#[test]
fn an_hmac_policy_that_shares_its_public_keys_is_stalled_and_its_other_terms_still_apply() {
    let mut rig = Rig::new(json!({}));
    let first = rig.current();
    rig.annotate(&[("rotate", "1")]);
    rig.edit(json!({"share": {"publicKeys": ["*"]}}));
    assert_eq!(rig.findings(), [Reason::InvalidSpec]);
    rig.keyring = None;
    rig.revoke(&rig.current(), 0);
    rig.run(3 * DAY);
    assert_eq!((rig.ring().accepted_count(), rig.accepts(&first)), (1, false));
    rig.edit(json!({"algorithm": "ES256"}));
    rig.run(HOUR);
    assert_eq!((rig.entry("algorithm"), rig.findings()), ("ES256".into(), vec![]));
}

#[test]
fn every_recipe_has_slots_for_its_rotations_but_the_one_with_one_key() {
    let read = |file: std::path::PathBuf| serde_saphyr::from_str::<Value>(&std::fs::read_to_string(file).ok()?).ok();
    let examples = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples");
    let folders = ["apps", "software"].into_iter().flat_map(|kind| std::fs::read_dir(examples.join(kind)).unwrap());
    let (mut judged, mut short) = (0, Vec::new());
    for folder in folders.map(|folder| folder.unwrap().path()).chain([examples.join("tutorial")]) {
        let Some(manifest) = read(folder.join("policy.yaml")) else { continue };
        let rig = Rig::new(manifest["spec"].clone());
        let policy = Policy::new(serde_json::from_value(manifest["metadata"].clone()).unwrap(), rig.typed_spec());
        let mut audience = Audience::default();
        for workload in ["app.yaml", "job.yaml"].into_iter().filter_map(|file| read(folder.join(file))) {
            let workload: Workload = serde_json::from_value(workload).unwrap();
            let is_public = |id: &Id| (id.name() == policy.secret_id().name()).then_some(false);
            audience.readers.push(Reader::of_workload(&workload.metadata.id(Kind::Deployment), &workload, &is_public));
            judged += 1;
        }
        if SlotRule::of(&policy, rig.ring()).shortages(&audience).iter().any(|shortage| shortage.room == 0) {
            short.push(folder.file_name().unwrap().to_owned());
        }
    }
    assert!(judged > 15, "only {judged} workloads were found");
    assert_eq!(short, ["one-key"]);
}
