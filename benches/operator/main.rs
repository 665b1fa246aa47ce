//! The release binary on a real API server, beside a bare client. It prints a Markdown table.
//!
//! Arguments pick parts: `ring`, `writes`, `thousand`, `five-thousand`, `ten-thousand`, `revocation`, `crowd`, `shard`,
//! `replicas`. With none, all run.
//! If `BASELINE` names another keywheel binary, there is one more part, `baseline`, which compares this build with it.

mod baseline;
mod bystanders;
mod crowd;
mod deadlines;
mod floor;
mod load;
mod replicas;
mod ring_cost;
mod scale;
mod shard;
mod usage;

fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let parts: [(&str, fn()); 10] = [
        ("ring", ring_cost::run),
        ("writes", deadlines::writes),
        ("thousand", scale::thousand),
        ("five-thousand", scale::five_thousand),
        ("ten-thousand", scale::ten_thousand),
        ("revocation", deadlines::revocation),
        ("crowd", crowd::run),
        ("shard", shard::run),
        ("replicas", replicas::run),
        ("baseline", baseline::run),
    ];
    for name in &chosen {
        assert!(parts.iter().any(|(part, _)| part == name), "{name} is not one of {:?}", parts.map(|(part, _)| part));
    }
    let can_compare = baseline::program().is_some();
    let is_wanted = |part: &str| {
        if chosen.is_empty() { part != "baseline" || can_compare } else { chosen.iter().any(|name| name == part) }
    };
    usage::uncache(testkit::binary().as_ref());
    println!("| Measure | Result |\n|---|---|");
    for (_, run) in parts.iter().filter(|(part, _)| is_wanted(part)) {
        run();
    }
}

/// A count from the environment.
fn setting(name: &str, default: usize) -> usize {
    let Ok(text) = std::env::var(name) else { return default };
    text.parse().ok().filter(|number| *number > 0).unwrap_or_else(|| panic!("{name} must be 1 or more, not {text:?}"))
}

fn row(measure: &str, result: impl std::fmt::Display) {
    println!("| {measure} | {result} |");
}

/// For each of the `shares`, the value below which that share of `values` lie.
fn quantiles<const N: usize>(values: impl IntoIterator<Item = f64>, shares: [f64; N]) -> [f64; N] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    shares.map(|share| values[((values.len() - 1) as f64 * share).ceil() as usize])
}
