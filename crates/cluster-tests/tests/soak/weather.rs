//! The faults, and a record of when they kept the operator from its work.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use testkit::Operator;
use testkit::faults::proxy::{Call, Fault, Proxy, Upset};
use testkit::faults::witness::now;

/// For this many seconds, a third of one policy's requests are spoilt.
const STORM: f64 = 5.0;
/// For this many seconds, no request or watch reaches the API server.
const BLACKOUT: f64 = 10.0;
/// The operator's deadline for a request, and then its back-off.
const RECOVERY: f64 = 15.0;
/// `--watch-timeout`, and the margin that the client adds.
const SILENCE: f64 = 10.0;

const FAULTS: [Fault; 10] = [
    Fault::Drop,
    Fault::Error(403),
    Fault::Error(429),
    Fault::Error(500),
    Fault::Hang,
    Fault::HangReply,
    Fault::LoseReply,
    Fault::LoseReply,
    Fault::Delay(Duration::from_secs(2)),
    // Past the operator's deadline, so it arrives after the retry.
    Fault::Delay(Duration::from_secs(12)),
];

/// In Unix seconds, each with the time to recover from it.
#[derive(Clone, Default)]
pub struct Outages {
    /// When writes could not be made.
    pub writing: Vec<Range<f64>>,
    /// When edits could not be seen.
    pub watching: Vec<Range<f64>>,
    /// When the API server could not be reached at all.
    pub blackouts: Vec<Range<f64>>,
}

/// What the proxy's rule shares with the test. Times are in Unix seconds.
#[derive(Default)]
struct Sky {
    /// When each policy's storms began.
    storms: HashMap<String, Vec<f64>>,
    blackout_ends: f64,
    /// The requests that each policy's storms spoilt, with their times.
    spoilt: HashMap<String, Vec<(f64, String)>>,
}

impl Sky {
    fn fault(&mut self, call: &Call, random: &mut StdRng) -> Option<Fault> {
        if now() < self.blackout_ends {
            return Some(Fault::Drop);
        }
        let began = *self.storms.get(&call.policy)?.last()?;
        let fault = *FAULTS.choose(random).filter(|_| random.random_ratio(1, 3) && now() < began + STORM)?;
        let what = format!("{fault:?} on a {} of the {:?}", if call.is_write { "write" } else { "read" }, call.subject);
        self.spoilt.entry(call.policy.clone()).or_default().push((now(), what));
        Some(fault)
    }
}

pub struct Weather<'a> {
    proxy: &'a Proxy,
    sky: Arc<Mutex<Sky>>,
    everywhere: Outages,
    lag_ends: f64,
    /// The faults that struck every policy, with their times.
    struck: Vec<(f64, &'static str)>,
}

impl<'a> Weather<'a> {
    pub fn start(proxy: &'a Proxy, seed: u64) -> Self {
        let sky = Arc::<Mutex<Sky>>::default();
        let (shared, mut random) = (sky.clone(), StdRng::seed_from_u64(seed));
        proxy.inject(move |call| shared.lock().unwrap().fault(call, &mut random));
        Self { proxy, sky, everywhere: Outages::default(), lag_ends: 0.0, struck: Vec::new() }
    }

    pub fn tick(&mut self, policies: &[String], operator: &mut Operator, random: &mut StdRng) {
        let began = now();
        for policy in policies.iter().filter(|_| random.random_ratio(1, 400)) {
            self.sky.lock().unwrap().storms.entry(policy.clone()).or_default().push(began);
        }
        if began > self.lag_ends {
            self.proxy.lag_watches(Duration::ZERO);
        }
        let name = match random.random_range(0..300) {
            0 | 1 => {
                operator.restart();
                self.everywhere.writing.push(began..now());
                "kill -9"
            }
            2 => {
                operator.signal("STOP");
                std::thread::sleep(Duration::from_secs(3));
                operator.signal("CONT");
                self.everywhere.writing.push(began..now());
                "freeze"
            }
            3 => {
                self.proxy.lag_watches(Duration::from_secs(3));
                self.lag_ends = began + STORM;
                self.everywhere.watching.push(began..self.lag_ends + 3.0);
                "late watches"
            }
            4 => {
                self.proxy.upset_watches(Upset::Silence);
                self.everywhere.watching.push(began..began + SILENCE);
                "silent watches"
            }
            5 => {
                self.proxy.upset_watches(Upset::Expire);
                "410 on watches"
            }
            6 if random.random() => {
                self.sky.lock().unwrap().blackout_ends = began + BLACKOUT;
                self.proxy.upset_watches(Upset::Expire);
                self.everywhere.blackouts.push(began..began + BLACKOUT + RECOVERY);
                "blackout"
            }
            _ => return,
        };
        self.struck.push((began, name));
    }

    pub fn outages(&self, policy: &str) -> Outages {
        let (mut outages, sky) = (self.everywhere.clone(), self.sky.lock().unwrap());
        let storms = sky.storms.get(policy).into_iter().flatten();
        outages.writing.extend(storms.map(|began| *began..began + STORM + RECOVERY));
        outages
    }

    /// Every fault that touched a policy, with its time.
    pub fn faults(&self, policy: &str) -> Vec<(f64, String)> {
        let mut faults = self.sky.lock().unwrap().spoilt.get(policy).cloned().unwrap_or_default();
        faults.extend(self.struck.iter().map(|(at, name)| (*at, name.to_string())));
        faults
    }

    /// The name of each fault that there has been.
    pub fn names(&self) -> impl Iterator<Item = String> {
        let of_requests = self.proxy.calls(|call| call.fault.is_some()).into_iter().filter_map(|call| call.fault);
        self.struck.iter().map(|(_, name)| name.to_string()).chain(of_requests.map(|fault| format!("{fault:?}")))
    }
}
