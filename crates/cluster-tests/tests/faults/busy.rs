//! An API server that answers 429 with `Retry-After`.

use std::time::{Duration, Instant};

use crate::*;

/// Refuses the next request that is `chosen`, and no other.
fn refuse_once(proxy: &Proxy, seconds: u64, chosen: impl Fn(&Call) -> bool + Send + 'static) {
    let mut fault = Some(Fault::Busy(seconds));
    proxy.inject(move |call| fault.take_if(|_| chosen(call)));
}

/// Waits for the request that follows the last refusal and is about the same thing, which must have left the pause.
#[track_caller]
fn assert_waited(proxy: &Proxy, seconds: u64) {
    let refused = eventually("a refusal", || proxy.spoiled().pop());
    let later = || proxy.calls(|call| call.subject == refused.subject && call.at > refused.at).into_iter().next();
    let waited = eventually("the next request", later).at - refused.at;
    assert!(waited >= Duration::from_secs(seconds), "{refused:?} was followed after {waited:?}");
}

#[test]
fn the_command_line_waits_and_goes_on_whichever_request_is_refused() {
    let scene = Scene::new();
    let _operator = scene.operator().server(scene.cluster().server()).start();
    scene.keys_of_new("auth", on_request());
    let cluster = scene.cluster();
    let caller = Api::connect(&cluster.write_kubeconfig(&scene.proxy.url, &cluster.admin_token(), scene.name()));
    for is_write in [false, true] {
        let leaked = scene.accepted_kids("auth");
        refuse_once(&scene.proxy, 2, move |call| call.subject == Subject::Policy && call.is_write == is_write);
        let output = caller.keywheel(&["revoke", "auth", "--all"]);
        assert_says(&output.stderr, &["the API server is busy"]);
        output.success();
        assert_waited(&scene.proxy, 2);
        assert!(scene.accepted_kids("auth").iter().all(|kid| !leaked.contains(kid)));
    }

    let before = scene.proxy.calls(|_| true).len();
    scene.proxy.inject(|_| Some(Fault::Busy(0)));
    assert_says(&caller.keywheel(&["status", "auth"]).failure(), &["too busy", "try again"]);
    assert_eq!(scene.proxy.calls(|_| true).len() - before, 10);
}

#[test]
fn the_operator_waits_and_goes_on_whichever_request_is_refused() {
    let (scene, _operator, _) = Scene::running();
    // The longest pause is more than a single request waits for, so it has to outlast the reconcile.
    for (subject, seconds) in [(Subject::Ring, 2), (Subject::Secret, 7), (Subject::Policy, 2), (Subject::Event, 2)] {
        refuse_once(&scene.proxy, seconds, move |call| call.subject == subject && call.is_write);
        let signer = scene.rotate("auth");
        assert_waited(&scene.proxy, seconds);
        scene.announced("auth", "Normal", "KeyRotated", &signer);
    }
}

#[test]
fn a_limit_on_events_delays_no_revocation_and_loses_no_event() {
    let (scene, _operator, _) = Scene::running();
    scene.proxy.inject(|call| (call.subject == Subject::Event).then_some(Fault::Busy(1)));
    let start = Instant::now();
    for _ in 0..2 {
        scene.keywheel(&["revoke", "auth", "--all"]).success();
    }
    let refusals = scene.proxy.spoiled().len() as u64;
    assert!(refusals <= start.elapsed().as_secs() + 1, "{refusals} in {:?}", start.elapsed());
    scene.proxy.heal();
    wait_until("every Event", || scene.events("auth").iter().filter(|it| it["reason"] == "KeyRevoked").count() == 4);
}

#[test]
fn the_leader_waits_and_keeps_its_lease() {
    let scene = Scene::new();
    let mut operator = scene.operator().leader_elect().start();
    scene.keys_of_new("auth", on_request());
    refuse_once(&scene.proxy, 2, |call| call.subject == Subject::Lease && call.is_write);
    assert_waited(&scene.proxy, 2);
    scene.rotate("auth");
    assert_eq!(operator.exited(), None);
}

#[test]
fn the_watches_of_the_operator_and_of_serve_wait() {
    for is_serve in [false, true] {
        let scene = Scene::new();
        let launch = if is_serve { scene.serve().server(&scene.proxy.url) } else { scene.operator() };
        // The first refusal is of a list, and the second of a watch.
        refuse_once(&scene.proxy, 2, |call| call.subject == Subject::Policy);
        let _process = launch.start();
        assert_waited(&scene.proxy, 2);
        wait_until("the watch", || {
            scene.proxy.calls(|it| it.subject == Subject::Policy && it.code.is_some()).len() >= 2
        });
        let mut requests = 0;
        scene.proxy.inject(move |call| {
            requests += u32::from(call.subject == Subject::Policy);
            (call.subject == Subject::Policy && requests == 2).then_some(Fault::Busy(2))
        });
        scene.proxy.upset_watches(Upset::Expire);
        wait_until("the second refusal", || scene.proxy.spoiled().len() == 2);
        assert_waited(&scene.proxy, 2);
    }
}

#[test]
fn a_long_overload_is_reported_and_ends_with_no_edit() {
    let (scene, _operator, [first, _]) = Scene::running();
    scene.proxy.inject(|call| (call.subject == Subject::Ring).then_some(Fault::Busy(6)));
    scene.edit("auth", json!({"revoke": [{"kid": first}]}));
    assert_says(&scene.await_condition("auth", "Degraded")["message"].to_string(), &["429 Too Many Requests"]);
    scene.proxy.heal();
    scene.await_removal("auth", &first);
    assert_waited(&scene.proxy, 6);
}
