//! What `keywheel revoke` says, held against what the pods do with a token of the revoked key.

use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;
use testkit::{Api, Output, Run, assert_says, eventually, eventually_within, text, traffic::Token};

use crate::app::{App, DRAIN, Keys, ROLES, environment_spec};
use crate::node::{self, kubelet_lag};

#[test]
fn a_revoked_key_is_refused_by_the_pods_that_mount_it() {
    let ns = node::namespace("revocation");
    ns.policy("auth", json!({"algorithm": "ES256"}));
    let app = App::deploy(&ns, "auth", Keys::Mounted, DRAIN);
    app.await_ready();

    let time_to_refusal = |revoke: &(dyn Fn(&str) + Sync)| {
        let (kid, verifiers) = (text(&ns.ready("auth")["currentKid"]), app.pods("verifier"));
        let token = accepted_token(&app, |token| token.key == kid);
        let start = Instant::now();
        thread::scope(|scope| {
            scope.spawn(|| revoke(&kid));
            eventually_within(kubelet_lag() * 3, "every verifier to refuse the token", || {
                verifiers.iter().all(|pod| matches!(pod.verify(&token), Some(Err(_)))).then(|| start.elapsed())
            })
        })
    };
    let by_command = |kid: &str| drop(revoke(&ns, &[kid]).success());
    let by_edit = |kid: &str| drop(ns.edit("auth", json!({"revoke": [{"kid": kid}]})));

    let aided = [(); 5].map(|()| time_to_refusal(&by_command));
    let unaided = time_to_refusal(&by_edit);
    println!("from `keywheel revoke` to refusal in both pods: {aided:.2?}");
    println!("from an edit of spec.revoke, with the kubelet unaided: {unaided:.2?}");
}

#[test]
fn revoke_with_wait_fails_while_a_pod_accepts_the_key_and_succeeds_once_none_does() {
    let ns = node::namespace("proof");
    // The token outlives the test, so only the revocation can be the reason for a refusal.
    ns.policy("auth", environment_spec(3600));
    // The old pods outlive their rollout, so a command that waited only for the rollout would end too soon.
    let app = App::deploy(&ns, "auth", Keys::UnlabelledEnvironment, Duration::from_secs(8));
    app.await_ready();
    let (kid, token) = (text(&ns.ready("auth")["currentKid"]), accepted_token(&app, |_| true));

    let complaint = revoke(&ns, &[&kid, "--wait", "--timeout=5s"]).failure();
    assert_says(&complaint, &["auth-signer", "auth-verifier"]);
    assert!(!ns.accepted_kids("auth").contains(&kid), "a stale pod must not delay the revocation itself");
    for pod in app.pods("verifier") {
        assert_eq!(eventually("a verdict", || pod.verify(&token)), Ok(()), "{} was named, so it has the key", pod.name);
    }

    ROLES.iter().for_each(|role| app.label(role));
    revoke(&ns, &[&kid, "--wait", "--timeout=90s"]).success();
    // Nothing is awaited here, because the exit status has said that it is already so. Signers can verify too.
    let pods = ROLES.iter().flat_map(|role| app.pods(role));
    let verdicts: Vec<_> = pods.filter_map(|pod| Some((pod.verify(&token)?, pod.name))).collect();
    assert!(verdicts.len() >= 4 && verdicts.iter().all(|(verdict, _)| verdict.is_err()), "{verdicts:#?}");
    accepted_token(&app, |new| new.key != token.key);
}

fn revoke(ns: &Api, arguments: &[&str]) -> Output {
    ns.command(node::binary()).args(["revoke", "auth", "--yes"]).args(arguments).run()
}

/// Waits for a new token that is `wanted`, and that every verifier accepts.
fn accepted_token(app: &App, wanted: impl Fn(&Token) -> bool) -> Token {
    eventually_within(kubelet_lag() * 3, "a token that all accept", || {
        let (token, _) = app.pods("signer")[0].sign()?;
        (wanted(&token) && app.pods("verifier").iter().all(|pod| pod.verify(&token) == Some(Ok(())))).then_some(token)
    })
}
