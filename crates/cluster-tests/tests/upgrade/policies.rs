//! From an earlier release's chart and binary to today's, with policies that are in use.

use std::path::PathBuf;

use serde_json::json;
use testkit::{binary, steps::*};

use crate::release::*;

const POLICIES: [&str; 3] = ["two-keys", "published", "rsa"];

struct Installation {
    ns: Namespace,
    program: PathBuf,
    operator: Operator,
    /// Each policy's name with one of its tokens.
    tokens: Vec<(&'static str, String)>,
}

impl Installation {
    fn keywheel(&self, args: &[&str]) -> String {
        self.ns.command(&self.program).args(args).run().success().trim().into()
    }

    /// Rotates each policy with a token from before and one from after, and verifies all tokens so far.
    fn rotate(&mut self) {
        for name in POLICIES {
            self.ns.ready(name);
            self.tokens.push((name, self.keywheel(&["sign", name])));
            // A policy for two keys has no room for another rotation while its first tokens live.
            if name != "two-keys" || self.tokens.len() == 1 {
                self.ns.rotate(name);
                self.tokens.push((name, self.keywheel(&["sign", name])));
            }
        }
        wait_until("the RSA policy's Next key", || self.ns.status("rsa")["nextKid"].is_string());
        self.tokens.iter().for_each(|(name, token)| drop(self.keywheel(&["verify", name, token])));
    }

    /// Upgrades the chart, and then runs today's operator. No entry may change.
    fn upgrade(&mut self) {
        self.operator.kill();
        let before = outputs(&self.ns);
        upgrade_chart(&self.ns, "--reuse-values");
        (self.operator, self.program) = (self.ns.operator().program(binary()).start(), binary().into());
        wait_until("each policy to be reconciled", || {
            self.operator.metrics().get("keywheel_policy_condition", &[("type", "Ready")])
                == Some(POLICIES.len() as f64)
        });
        assert!(outputs(&self.ns) == before, "an entry has changed");
        assert!(POLICIES.iter().all(|name| self.ns.condition(name, "Degraded").is_none()));
    }
}

#[test]
fn an_upgrade_from_the_first_release_changes_no_entry_and_loses_no_token() {
    upgrade(&Release::of(FIRST));
}

#[test]
fn an_upgrade_from_the_second_release_changes_no_entry_and_loses_no_token() {
    upgrade(&Release::of(SECOND));
}

fn upgrade(release: &Release) {
    let old = &release.program;
    let cluster = release.install();
    let ns = cluster.namespace();
    let specs = [
        json!({"maxKeys": 2, "secret": {"templates": {"JWT_SECRET": "{{ current.key }}"}}}),
        json!({"algorithm": "ES256", "publish": {"issuer": "https://keys.example.com"}, "share": {"secret": [ns.name()]}}),
        json!({"algorithm": "RS256", "deletionPolicy": "Delete"}),
    ];
    for (name, spec) in POLICIES.into_iter().zip(specs) {
        ns.policy(name, quick(spec));
    }
    let labels = json!({"keywheel.dev/policy": "published", "keywheel.dev/from": ns.name()});
    ns.create(json!({"kind": "Secret", "metadata": {"name": "copy", "labels": labels}}));
    let operator = ns.operator().program(old).start();
    let mut installation = Installation { ns, program: old.clone(), operator, tokens: Vec::new() };
    installation.rotate();

    installation.upgrade();
    installation.rotate();
    assert_eq!(installation.tokens.len(), 11);
}
