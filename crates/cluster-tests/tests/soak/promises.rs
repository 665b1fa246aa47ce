//! The two promises, held against the versions of a Secret and what its user asked for. All times are in seconds.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;

use serde_json::Value;
use testkit::faults::witness::{Version, Witness};
use testkit::items;

use crate::trace::Breach;
use crate::user::User;
use crate::weather::Outages;

/// The witness's own watch lags, and that counts towards a pod's lag.
const WATCH_LAG: f64 = 0.25;
/// The operator rounds a delivery up to a whole second, from half a second ahead.
const ROUNDING: f64 = 1.5;
const INSTANT: f64 = 0.001;

#[derive(Clone, Copy)]
pub struct Bounds {
    /// The slowest pod's lag, as a multiple of `propagationDelay`. Above 1, tokens should be refused.
    pub pod_lag: f64,
    /// How late a key may leave, for the queue of a busy operator.
    pub slack: f64,
}

#[derive(Default)]
pub struct Verdict {
    verifications: usize,
    refused: usize,
    /// Refusals that a revocation or a forced rotation explains.
    asked_for: usize,
    deadlines: usize,
    overdue: usize,
    /// How long after its announced deadline each key left, without and with an outage near it.
    lateness: [Vec<f64>; 2],
}

/// A pod that sees each version of the Secret a fixed time late.
struct Pod<'a> {
    versions: &'a [Version],
    lag: f64,
}

impl Pod<'_> {
    /// A pod does not start before there is a Secret, so it never holds less than the first version.
    fn accepts(&self, kid: &str, at: f64) -> bool {
        let delivered = self.versions.partition_point(|version| version.seen + self.lag <= at);
        self.versions[delivered.saturating_sub(1)].kids.contains(kid)
    }
}

impl Verdict {
    /// Adds one policy to the figures, and returns its breaches.
    pub fn judge(&mut self, user: &User, witness: &Witness, outages: &Outages, bounds: Bounds) -> Vec<Breach> {
        let versions = witness.versions(&user.policy);
        let mut breaches = self.exchange_tokens(user, &versions, bounds);
        breaches.extend(self.check_deadlines(user, &versions, outages, bounds));
        for kid in witness.returned(&user.policy) {
            let back = |pair: &&[Version]| !pair[0].kids.contains(&kid) && pair[1].kids.contains(&kid);
            let at = versions.windows(2).rfind(back).unwrap()[1].seen;
            let raised = user.retentions.windows(2).any(|it| it[1].1 > it[0].1 && (at - 60.0..at).contains(&it[1].0));
            if !raised || user.revoked.get(&kid).is_some_and(|revoked| revoked + bounds.slack < at) {
                breaches.push(Breach { kid, at, what: "it came back".into() });
            }
        }
        breaches
    }

    /// Each pod signs at the first and the last instant that it holds each version. Every pod verifies each token at
    /// once, halfway through its life and in its last instant. Of each key's refusals, only the first is returned.
    fn exchange_tokens(&mut self, user: &User, versions: &[Version], bounds: Bounds) -> Vec<Breach> {
        let mut breaches = BTreeMap::new();
        let slowest = user.delay * bounds.pod_lag - WATCH_LAG;
        let pods = [0.0, slowest / 2.0, slowest].map(|lag| Pod { versions, lag });
        let promotions: Vec<_> =
            versions.windows(2).filter(|it| it[0].signer != it[1].signer).map(|it| &it[1]).collect();
        // One promotion can be on its way when the request is made, so it is one of the next two.
        let after = |asked: &f64| promotions[promotions.partition_point(|it| it.seen < *asked)..].iter().take(2);
        let hurried: BTreeSet<_> = user.hurried.iter().flat_map(after).map(|it| &it.signer).collect();

        for (pair, signer) in versions.windows(2).flat_map(|pair| pods.iter().map(move |pod| (pair, pod))) {
            let (kid, ttl) = (&pair[0].signer, pair[0].ttl);
            for issued in [pair[0].seen, pair[1].seen - INSTANT].map(|at| at + signer.lag) {
                for at in [issued, issued + ttl / 2.0, issued + ttl - INSTANT] {
                    self.verifications += pods.len();
                    for verifier in pods.iter().filter(|pod| !pod.accepts(kid, at + INSTANT / 2.0)) {
                        let is_early = at < pair[0].seen + verifier.lag;
                        let revoked = user.revoked.get(kid).is_some_and(|revoked| *revoked <= at);
                        if if is_early { hurried.contains(kid) } else { revoked } {
                            self.asked_for += 1;
                            continue;
                        }
                        self.refused += 1;
                        let what = format!(
                            "a token that was signed at {issued:.3} with a lag of {} and a ttl of {ttl} was refused \
                             with a lag of {}",
                            signer.lag, verifier.lag
                        );
                        breaches.entry(kid).or_insert(Breach { kid: kid.clone(), at, what });
                    }
                }
            }
        }
        breaches.into_values().collect()
    }

    /// A key's deadline is worked out from the specs and the watch. What the operator announces only gives the figures.
    fn check_deadlines(&mut self, user: &User, versions: &[Version], outages: &Outages, bounds: Bounds) -> Vec<Breach> {
        let mut breaches = Vec::new();
        let (mut signed, mut left) = (BTreeMap::<&String, Range<f64>>::new(), BTreeMap::new());
        for pair in versions.windows(2) {
            if pair[0].signer != pair[1].signer {
                signed.entry(&pair[0].signer).or_insert(0.0..0.0).end = pair[1].seen;
                signed.entry(&pair[1].signer).or_insert(pair[1].seen..f64::INFINITY).end = f64::INFINITY;
            }
            left.extend(pair[0].kids.difference(&pair[1].kids).map(|kid| (kid, (&pair[0], pair[1].seen))));
        }
        let end = versions.last().unwrap();
        left.extend(end.kids.iter().map(|kid| (kid, (end, f64::INFINITY))));

        for (kid, (last, gone)) in left {
            let expiry = signed.get(kid).filter(|turn| turn.end.is_finite()).map(|turn| {
                let retention = longest_retention(user, turn.start..gone, outages, bounds);
                expiry(turn.end, ROUNDING + user.delay, retention, outages, bounds)
            });
            let revocation = user.revoked.get(kid).map(|at| in_effect(*at, 0.0, outages, bounds));
            let Some(due) = expiry.into_iter().chain(revocation).reduce(f64::min) else { continue };
            self.deadlines += 1;
            if gone > due {
                self.overdue += 1;
                let what = format!("it had to leave by {due:.3}, and left at {gone:.3}");
                breaches.push(Breach { kid: kid.clone(), at: if gone.is_finite() { gone } else { due }, what });
            }
            if let Some(announced) = announced(last, kid).filter(|at| revocation.is_none() && *at <= gone) {
                let is_near = |outage: &Range<f64>| outage.start < gone && outage.end > announced - 1.0;
                let in_outage = outages.writing.iter().chain(&outages.blackouts).any(is_near);
                self.lateness[usize::from(in_outage)].push(gone - announced);
            }
        }
        breaches
    }
}

/// The longest retention that can have applied during `life`. One that was replaced still applies until the operator
/// has seen the edit, and one `propagationDelay` has passed.
fn longest_retention(user: &User, life: Range<f64>, outages: &Outages, bounds: Bounds) -> f64 {
    let replaced =
        user.retentions.iter().skip(1).map(|(set, _)| in_effect(*set, ROUNDING + user.delay, outages, bounds));
    let terms = user.retentions.iter().zip(replaced.chain([f64::INFINITY]));
    let in_force = terms.filter(|((set, _), ended)| *set < life.end && *ended > life.start);
    in_force.map(|((_, retention), _)| *retention).fold(0.0, f64::max)
}

/// When an edit must have taken effect, if it does so `wait` after the operator has seen and stored it.
fn in_effect(edited: f64, wait: f64, outages: &Outages, bounds: Bounds) -> f64 {
    let mut all = [&outages.writing[..], &outages.watching, &outages.blackouts].concat();
    all.sort_by(|a, b| a.start.total_cmp(&b.start));
    let length = wait + bounds.slack;
    all.iter().fold(edited + length, |due, outage| if outage.start < due { due.max(outage.end + length) } else { due })
}

/// When a key must have left, if the Secret stopped signing with it at `replaced`.
///
/// Its clocks start when the operator has recorded that delivery, so they may start anew after any time in which it could
/// not write, however long. A blackout starts them anew only if the change was still propagating. A later blackout just
/// keeps the operator from removing the key.
fn expiry(replaced: f64, propagation: f64, retention: f64, outages: &Outages, bounds: Bounds) -> f64 {
    let writing = outages.writing.iter().map(|outage| (outage, false));
    let mut all: Vec<_> = writing.chain(outages.blackouts.iter().map(|outage| (outage, true))).collect();
    all.sort_by(|a, b| a.0.start.total_cmp(&b.0.start));
    let mut propagated = replaced + propagation + bounds.slack;
    let mut due = propagated + retention;
    for (outage, is_blackout) in all {
        if outage.start >= due {
            break;
        }
        if !is_blackout || outage.start < propagated {
            propagated = propagated.max(outage.end + propagation + bounds.slack);
        }
        due = due.max(propagated + retention).max(outage.end + bounds.slack);
    }
    due
}

/// A key's entry in the annotation `keywheel.dev/keys`.
pub fn summary_of(version: &Version, kid: &str) -> Option<Value> {
    let summary: Value = serde_json::from_str(&version.summary).ok()?;
    items(&summary["keys"]).iter().find(|key| key[0] == kid).cloned()
}

/// The deadline that the operator announces for a key.
fn announced(version: &Version, kid: &str) -> Option<f64> {
    summary_of(version, kid)?[6][2].as_f64()
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { verifications, refused, asked_for, deadlines, overdue, .. } = self;
        writeln!(f, "{verifications} verifications: {refused} valid tokens refused")?;
        writeln!(f, "  and {asked_for} refusals that follow from a revocation or a forced rotation")?;
        writeln!(f, "{deadlines} deadlines: {overdue} keys overdue")?;
        for (mut lateness, name) in self.lateness.clone().into_iter().zip(["clear of outages", "in an outage"]) {
            lateness.sort_by(f64::total_cmp);
            let Some(last) = lateness.len().checked_sub(1) else { continue };
            let [median, p99, most] = [50, 99, 100].map(|percent| lateness[last * percent / 100]);
            let count = last + 1;
            writeln!(f, "  {count} expiries {name}, late by: median {median:.2} s, p99 {p99:.2} s, most {most:.2} s")?;
        }
        Ok(())
    }
}
