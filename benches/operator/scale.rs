//! Creating, holding and restarting with thousands of policies.

use std::{sync::OnceLock, thread::sleep, time::Duration};

use jiff::Timestamp;
use serde_json::json;
use testkit::{Cluster, Namespace, Operator, wait_until};

use crate::{
    deadlines,
    floor::Sample,
    load::{self, Call},
    quantiles, row,
    usage::{await_quiet, cpu_seconds, peak_mebibytes},
};

const CONCURRENCIES: [usize; 3] = [8, 32, 128];
const ROUNDS: usize = 3;
/// Long enough for every watch to time out and be opened again.
const IDLE: Duration = Duration::from_secs(65);

/// The floor's best concurrency, found with 1,000 policies.
static BEST: OnceLock<usize> = OnceLock::new();

struct Fleet {
    operator: Operator,
    namespace: Namespace,
    seconds: f64,
}

impl Fleet {
    /// Applies the policies, then times the operator from its start to its last write.
    fn create(count: usize) -> Self {
        let namespace = Cluster::without_controllers().namespace();
        load::create_policies(&namespace, 0..count, &load::spec());
        let launch = namespace.operator().cluster_wide().leader_elect();
        let started = Timestamp::now();
        let operator = launch.start();
        await_quiet(&operator);
        let (cpu, peak, writes) = (cpu_seconds(&operator), peak_mebibytes(&operator), operator.writes());
        let done = writes.iter().filter(|write| write.resource == "jwtsecretpolicies/status" && write.code == 200);
        assert_eq!(done.count(), count);
        namespace.ready(&load::name(count - 1));
        let seconds = writes.iter().map(|write| write.received).max().unwrap().duration_since(started).as_secs_f64();
        let each = |total: f64| total / count as f64;
        row(&format!("CPU to create a policy, of {count}"), format!("{:.2} ms", each(cpu * 1e3)));
        row(&format!("Writes to create a policy, of {count}"), format!("{:.2}", each(writes.len() as f64)));
        row(&format!("Peak memory creating {count}"), format!("{peak:.1} MiB"));
        Self { operator, namespace, seconds }
    }

    /// Reports on a new process, once it has looked at every policy.
    fn restart(&mut self, label: &str) {
        let before = restart(&mut self.operator);
        let peak = peak_mebibytes(&self.operator);
        let mut requests = self.operator.requests().split_off(before);
        requests.retain(|request| request.resource != "leases");
        let writes = requests.iter().filter(|request| request.is_write()).count();
        let [gets, lists] = ["get", "list"].map(|verb| requests.iter().filter(|request| request.verb == verb).count());
        row(label, format!("{writes} writes, {gets} gets, {lists} list pages, {peak:.1} MiB"));
    }
}

/// Replaces the process, and waits until the new one leads and is quiet. It returns how many requests came before it.
pub fn restart(operator: &mut Operator) -> usize {
    operator.signal("TERM");
    operator.wait();
    let led = |operator: &Operator| operator.log().matches("\"leading\"").count();
    let (before, terms) = (operator.requests().len(), led(operator));
    operator.restart();
    wait_until("it leads", || led(operator) > terms);
    await_quiet(operator);
    before
}

fn compare(count: usize, seconds: f64, floor: f64, at_once: usize) {
    let (ratio, each) = (seconds / floor, seconds * 1e3 / count as f64);
    let result =
        format!("{seconds:.1} s ({each:.1} ms each); floor {floor:.1} s at {at_once} at once; ratio {ratio:.2}");
    row(&format!("{count} new policies to Ready"), result);
}

pub fn thousand() {
    let mut fleet = Fleet::create(1_000);
    let sample = Sample::of(&fleet.namespace);
    fleet.restart("Restart with 1000");
    let unrelated = |index| {
        let secret = json!({"metadata": {"name": format!("other-{index}")}, "stringData": {"a": "x".repeat(1024)}});
        vec![Call::create(&fleet.namespace, "Secret", &secret)]
    };
    load::run(&fleet.namespace, 32, (0..10_000).map(unrelated));
    fleet.restart("Restart with 1000, and 10000 unrelated Secrets");
    let seconds = fleet.seconds;
    drop(fleet);

    let floors = CONCURRENCIES.map(|at_once| (sample.floor(1_000, at_once), at_once));
    let (floor, at_once) = floors.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
    compare(1_000, seconds, floor, *BEST.get_or_init(|| at_once));
}

/// One round is short enough for chance to move it by a tenth, so the operator and the floor take several turns.
pub fn five_thousand() {
    let ratio = |_| {
        let fleet = Fleet::create(5_000);
        let (sample, seconds) = (Sample::of(&fleet.namespace), fleet.seconds);
        drop(fleet);
        seconds / sample.floor(5_000, *BEST.get_or_init(|| 32))
    };
    let [least, median, most] = quantiles((0..ROUNDS).map(ratio), [0.0, 0.5, 1.0]);
    row("5000 new policies against the floor", format!("{median:.2} ({least:.2} to {most:.2} in {ROUNDS} rounds)"));
}

pub fn ten_thousand() {
    let mut fleet = Fleet::create(10_000);
    let sample = Sample::of(&fleet.namespace);
    fleet.restart("Restart with 10000");

    let (writes, cpu) = (fleet.operator.writes().len(), cpu_seconds(&fleet.operator));
    sleep(IDLE);
    let share = (cpu_seconds(&fleet.operator) - cpu) / IDLE.as_secs_f64();
    let writes = fleet.operator.writes().len() - writes;
    row("Idle with 10000", format!("{writes} writes but the Lease, {:.3}% of a core", share * 100.0));

    deadlines::lateness(&fleet.namespace, &fleet.operator);
    row("Peak memory with 10000, after those rotations", format!("{:.1} MiB", peak_mebibytes(&fleet.operator)));
    fleet.operator.metrics();
    row("Peak memory with 10000, after a scrape of /metrics", format!("{:.1} MiB", peak_mebibytes(&fleet.operator)));
    let seconds = fleet.seconds;
    drop(fleet);

    let at_once = *BEST.get_or_init(|| 32);
    compare(10_000, seconds, sample.floor(10_000, at_once), at_once);
}
