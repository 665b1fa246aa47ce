//! The memory of a shard, before and after another shard has been given many policies in the same namespace.

use serde_json::json;
use testkit::Cluster;

use crate::{
    load::{self, Call},
    row, scale,
    usage::{await_policies, peak_mebibytes},
};

const OWN: usize = 100;
const OTHERS: usize = 5_000;

pub fn run() {
    let namespace = Cluster::without_controllers().namespace();
    let shard = |selector: &str| namespace.operator().cluster_wide().args(&["--selector", selector]);
    let has_keys = |status: &serde_json::Value| status["currentKid"].is_string();
    load::create_policies(&namespace, 0..OWN, &load::spec());
    let label = json!({"metadata": {"labels": {"shard": "small"}}});
    let assign = |index| vec![Call::patch(namespace.path("JwtSecretPolicy", &load::name(index)), &label)];
    load::run(&namespace, 8, (0..OWN).map(assign));
    await_policies(&namespace, &shard("shard=small").start(), OWN, "the small shard's keys", has_keys);

    let measure = |others: usize| {
        let mut operator = shard("shard=small").leader_elect().start();
        scale::restart(&mut operator);
        let measure = format!("Peak memory of a shard of {OWN}, beside {others} of another shard");
        row(&measure, format!("{:.1} MiB", peak_mebibytes(&operator)));
        operator.signal("TERM");
        operator.wait();
    };
    measure(0);
    load::create_policies(&namespace, OWN..OWN + OTHERS, &load::spec());
    await_policies(&namespace, &shard("!shard").start(), OWN + OTHERS, "the large shard's keys", has_keys);
    measure(OTHERS);
}
