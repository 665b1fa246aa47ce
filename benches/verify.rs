//! Verifying with 1,000 keys loaded, against a bare `jsonwebtoken::decode` with the one right key.
//!
//!     cargo bench --no-default-features --bench verify
//!
//! The two take turns in short batches, and the figure is the median of the batches' ratios, so that a busy machine
//! slows both alike. Exits with an error if a ratio is over the goal.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use keywheel::token::Keys;
use keywheel_engine::MemoryStore;
use keywheel_engine::resource::{Meta, Policy};
use keywheel_keys::KeyKind;
use serde::Deserialize;
use serde_json::{Value, json};
use testkit::volume::{Entries, Volume};

const KEYS: usize = 1000;
const ROUNDS: usize = 1001;
const BATCH: Duration = Duration::from_micros(500);
const GOAL: f64 = 1.05;

#[derive(Deserialize)]
struct Claims {
    sub: String,
    exp: u64,
}

fn main() {
    println!("| Algorithm | Meanwhile | jsonwebtoken, 1 key | keywheel, {KEYS} keys | Ratio |\n|---|---|---|---|---|");
    for ratio in [Algorithm::HS256, Algorithm::RS256, Algorithm::ES256, Algorithm::EdDSA].map(measure) {
        assert!(ratio <= GOAL, "a ratio of {ratio:.3} is over the goal of {GOAL}");
    }
}

/// The entries of a new policy's Secret.
fn secret(algorithm: Algorithm) -> Entries {
    let spec = serde_json::from_value(json!({"algorithm": algorithm})).unwrap();
    let policy = Policy::new(Meta { name: "bench".into(), ..Meta::default() }, spec);
    let outcome = MemoryStore::default().reconcile(policy, jiff::Timestamp::now(), KeyKind::generate);
    let state = outcome.result.unwrap().state.unwrap();
    state.rendered.entries.iter().map(|(name, bytes)| (name.clone(), bytes.expose().into())).collect()
}

fn measure(algorithm: Algorithm) -> f64 {
    let secret = secret(algorithm);
    let claims = json!({"sub": "user-1", "iss": "https://auth.example.com"});
    let token = Keys::open(Volume::new(&secret).path()).unwrap().sign(&claims).unwrap().token;

    // The token's key comes last. The others share the Next key's material, which a look-up by kid cannot notice.
    let own: Value = serde_json::from_slice(&secret["jwks.json"]).unwrap();
    let (jwk, mut set) = (own["keys"][0].clone(), vec![own["keys"][1].clone(); KEYS - 1]);
    set.iter_mut().enumerate().for_each(|(index, jwk)| jwk["kid"] = format!("20270101-000000-{index:012}").into());
    set.push(jwk.clone());
    let jwks = json!({"keys": set});
    let versions = ["\n", ""].map(|ending| Entries::from([("jwks.json".into(), format!("{jwks}{ending}").into())]));
    let mut volume = Volume::new(&versions[1]);
    let keys = Keys::open(volume.path()).unwrap();
    assert_eq!(keys.status().accepted_keys, KEYS);

    let key = DecodingKey::from_jwk(&serde_json::from_value(jwk).unwrap()).unwrap();
    let validation = Validation::new(algorithm);
    let bare = || jsonwebtoken::decode(black_box(&token), &key, &validation).expect("a valid token").claims;
    let ours = || keys.verify(black_box(&token)).expect("a valid token").claims;
    let idle = report(algorithm, "nothing", bare, ours);

    // Again, while another thread swaps and parses the whole set without pause. The goal is not about this case.
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for entries in versions.iter().cycle().take_while(|_| !done.load(Ordering::Relaxed)) {
                volume.deliver(entries);
                keys.reload().expect("a reload");
            }
        });
        report(algorithm, "constant reloads", bare, ours);
        done.store(true, Ordering::Relaxed);
    });
    idle
}

fn report(algorithm: Algorithm, meanwhile: &str, bare: impl Fn() -> Claims, ours: impl Fn() -> Claims) -> f64 {
    let calls = (BATCH.as_secs_f64() / time(&bare, 200)).ceil() as u32;
    let rounds: [_; ROUNDS] = std::array::from_fn(|round| {
        if round % 2 == 0 {
            return [time(&bare, calls), time(&ours, calls)];
        }
        let ours = time(&ours, calls);
        [time(&bare, calls), ours]
    });
    let median = |of: fn([f64; 2]) -> f64| *rounds.map(of).select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1;
    let (bare, ours, ratio) = (median(|r| r[0] * 1e6), median(|r| r[1] * 1e6), median(|r| r[1] / r[0]));
    println!("| {algorithm:?} | {meanwhile} | {bare:.2} µs | {ours:.2} µs | {ratio:.3} |");
    ratio
}

/// Seconds for one call.
fn time(verify: &impl Fn() -> Claims, calls: u32) -> f64 {
    let start = Instant::now();
    for _ in 0..calls {
        let claims = verify();
        black_box((claims.sub, claims.exp));
    }
    start.elapsed().as_secs_f64() / f64::from(calls)
}
