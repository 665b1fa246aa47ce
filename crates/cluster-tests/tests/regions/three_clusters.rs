//! An owner and two replicas, each with an API server of its own.

use serde_json::json;
use testkit::{Cluster, cli::run, repository, steps::*, tool};

use crate::region::Region;
use crate::traffic;

/// Runs the commands under a heading of the runbook, with its two contexts.
#[track_caller]
fn follow_runbook(heading: &str, us: &Cluster, eu: &Cluster) {
    let page = std::fs::read_to_string(repository("docs/runbook.md")).unwrap();
    let (_, section) = page.split_once(&format!("### {heading}\n")).unwrap();
    let script = section.split("```").nth(1).unwrap().strip_prefix("sh").unwrap();
    let files = [("us", us), ("eu", eu)].map(|(name, cluster)| {
        let file = cluster.write_kubeconfig(cluster.server(), &cluster.admin_token(), "default");
        std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace("\"test\"", &format!("\"{name}\"")))
            .unwrap();
        file
    });
    let programs = [tool("kubectl"), testkit::binary().into()].map(|it| it.parent().unwrap().to_owned());
    let inherited = std::env::var_os("PATH").unwrap();
    let path = std::env::join_paths(programs.into_iter().chain(std::env::split_paths(&inherited))).unwrap();
    let mut shell = us.command("bash");
    shell.env("KUBECONFIG", std::env::join_paths(files).unwrap()).env("PATH", path);
    shell.args(["-e", "-o", "pipefail", "-c", script]).run().success();
}

#[test]
fn no_valid_token_is_refused_through_rotations_a_partition_restarts_a_fail_over_and_a_fail_back() {
    let clusters = std::thread::scope(|scope| {
        [(); 3].map(|()| scope.spawn(Cluster::without_controllers)).map(|it| it.join().unwrap())
    });
    let [mut a, mut b, mut c] = Region::start(clusters.each_ref().map(|cluster| cluster.namespace_named("prod")));
    let terms = quick(json!({"algorithm": "ES256", "ttl": "3s", "maxRetention": "3s"}));
    a.own(terms.clone());
    b.follow(&a, 1);
    c.follow(&a, 2);
    a.await_in_step(&[&b, &c]);
    let traffic = traffic::between(clusters.iter().map(|cluster| cluster.in_namespace("prod")).collect());

    for restarted in 0..3 {
        let (old, _) = a.ns.rotate("auth");
        [&mut a, &mut b, &mut c][restarted].operator.restart();
        a.await_in_step(&[&b, &c]);
        if restarted == 0 {
            wait_until("the old key to expire everywhere", || {
                [&a, &b, &c].iter().all(|it| !it.ns.accepts("auth", &old))
            });
        }
    }

    // The third region has the Next key, so one rotation is safe without it. It goes on signing with the old key.
    a.door(2).relay.cut();
    let (held, signer) = a.ns.rotate("auth");
    a.ns.annotate("auth", ROTATE, "during the partition");
    assert_says(&c.ns.because("auth", "Degraded", "OwnerUnreachable"), &["cannot be reached"]);
    assert_says(&a.ns.because("auth", "Degraded", "ReplicaBehind"), &["prod-2/auth", &held]);
    wait_past(now() + 5);
    assert_eq!([&a, &b, &c].map(|it| it.ns.signer("auth")), [&signer, &signer, &held].map(String::clone));
    let lag = |replica| a.operator.metrics().get("keywheel_replica_lag_seconds", &[("replica", replica)]).unwrap();
    assert!(lag("prod-2/auth") > 5.0 && lag("prod-1/auth") < lag("prod-2/auth"));
    assert_says(
        &run(&a.ns, "status auth").success(),
        &["Replica prod-1/auth", "Replica prod-2/auth has been behind", "lacks the key"],
    );

    traffic.state().revoke(&held);
    let refusal = run(&a.ns, &format!("revoke auth {held} --yes --wait --timeout 4s")).failure();
    assert_says(
        refusal.lines().rfind(|line| line.contains("not done")).unwrap(),
        &["accepted through Replica prod-2/auth:"],
    );
    assert_eq!([&a, &b, &c].map(|it| it.ns.accepts("auth", &held)), [false, false, true]);
    a.door(2).relay.heal();
    wait_until("the revocation to arrive", || !c.ns.accepts("auth", &held));
    a.ns.successor("auth", &signer);
    a.await_in_step(&[&b, &c]);

    // The owner is lost. The second region takes over, and its spec has only defaults at first.
    let signer = a.ns.signer("auth");
    a.operator.kill();
    (1..3).for_each(|from| a.door(from).relay.cut());
    follow_runbook("Fail-over", &clusters[0], &clusters[1]);
    assert_says(&b.ns.because("auth", "Stalled", "TermsDiffer"), &["algorithm: ES256, ttl: 3s"]);
    b.ns.edit("auth", terms);
    assert_eq!(b.ns.ready("auth")["currentKid"], signer);
    c.follow(&b, 2);
    a.follow(&b, 0);
    a.operator.restart();
    (1..3).for_each(|from| a.door(from).relay.heal());
    // The two have the same keys, so this has nothing to hand over, and must do no harm.
    follow_runbook("If both were the owner for a time", &clusters[0], &clusters[1]);
    for _ in 0..2 {
        b.await_in_step(&[&a, &c]);
        b.ns.rotate("auth");
    }
    b.await_in_step(&[&a, &c]);

    // For the fail-back, the owner steps down first, so that there are never two.
    b.follow(&a, 1);
    b.ns.because("auth", "Degraded", "OwnerUnreachable");
    a.ns.edit("auth", json!({"replicaOf": null}));
    c.follow(&a, 2);
    a.await_in_step(&[&b, &c]);
    let (old, _) = a.ns.rotate("auth");
    wait_until("the old key to expire everywhere", || [&a, &b, &c].iter().all(|it| !it.ns.accepts("auth", &old)));

    let tally = traffic.stop().tally;
    tally.assert_none_refused();
    assert!(tally.accepted > 500, "only {} tokens were verified", tally.accepted);
    println!("three clusters: none of {} verifications failed", tally.accepted);
    assert!([&a, &b, &c].iter().all(|it| !it.ns.accepts("auth", &held)));
}
