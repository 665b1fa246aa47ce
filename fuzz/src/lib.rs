//! What the targets in `fuzz_targets` run. A panic is a finding.

use std::{
    collections::BTreeMap,
    fs,
    path::Path,
    sync::LazyLock,
    time::{SystemTime, UNIX_EPOCH},
};

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use keywheel_api::{Algorithm, Duration, names::entry};
use keywheel_engine::{
    MemoryStore, State,
    render::Templates,
    resource::{Meta, Policy},
};
use keywheel_keys::{Jwk, KeyKind, Material, invariants};
use keywheel_ring::{Ring, Summary, UnixTime, recover};
use keywheel_token::{Checks, KeySet};
use serde_json::{Value, json};

const START: i64 = 1_800_000_000;
/// One of each family.
const ALGORITHMS: [Algorithm; 5] =
    [Algorithm::HS256, Algorithm::ES256, Algorithm::ES384, Algorithm::EdDSA, Algorithm::RS256];
const TOKEN_KEY: &[u8] = b"a key that is for the fuzzer and nothing else";

/// A duration keeps its spelling, and its length survives being spelt anew.
pub fn duration(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let Ok(duration) = text.parse::<Duration>() else { return };
    assert_eq!(duration.to_string(), text);
    let respelt = Duration::from_seconds(duration.seconds()).to_string();
    assert_eq!(respelt.parse::<Duration>().map(|it| it.seconds()), Ok(duration.seconds()));
}

/// A ring that opens can be planned and rendered.
pub fn keyring(input: &[u8]) {
    if let Ok(ring) = Ring::from_json(input) {
        keep_running(ring);
    }
}

/// A ring that is rebuilt from a Secret can be planned and rendered. The input is its `keywheel.dev/keys`, `jwks.json` and `current.jwk`, a line each.
pub fn recovery(input: &[u8]) {
    let mut lines = input.split(|byte| *byte == b'\n');
    let Some(summary) = lines.next().and_then(|line| Summary::from_json(str::from_utf8(line).ok()?)) else { return };
    let (jwks, current, old) = (lines.next().unwrap_or_default(), lines.next(), &STATES[0].ring);
    let stale = lines.next().map(|_| old);
    let entries = [("jwks.json", Some(jwks)), ("current.jwk", current)];
    let entries = entries.into_iter().filter_map(|(name, bytes)| Some((name.into(), bytes?.into()))).collect();
    if let Some(ring) = recover(summary, &entries, stale, *old.settings(), UnixTime(START + 200)) {
        keep_running(ring);
    }
}

/// A key file is refused, or else its keys can be stored and it can be written again with them.
pub fn import(input: &[u8]) {
    invariants::check(input);
}

/// No forgery verifies. Input of two lines is also signed as header and claims, to reach what follows the signature.
pub fn token(input: &[u8]) {
    static KEYS: LazyLock<KeySet> = LazyLock::new(|| {
        let known = json!({"kty": "oct", "alg": "HS256", "kid": "imported-a", "k": BASE64.encode(TOKEN_KEY)});
        let others = ALGORITHMS.map(|it| json!(Jwk::verifying(&generate(it)).named(&it.to_string(), it)));
        let jwks = json!({"keys": others.into_iter().chain([known]).collect::<Vec<_>>()}).to_string();
        KeySet::from_entries(|name| (name == entry::JWKS).then_some(jwks.as_bytes())).expect("it is a key set")
    });
    let now: SystemTime = UNIX_EPOCH + std::time::Duration::from_secs(START.unsigned_abs());
    let text = String::from_utf8_lossy(input);
    assert!(KEYS.verify::<Value>(&text, &Checks::default(), now).is_err());

    let Some((header, claims)) = text.split_once('\n') else { return };
    let message = format!("{}.{}", BASE64.encode(header), BASE64.encode(claims));
    assert!(KEYS.verify::<Value>(&format!("{message}."), &Checks::default(), now).is_err());
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, TOKEN_KEY), message.as_bytes());
    let signed = format!("{message}.{}", BASE64.encode(signature));
    for checks in [Checks::default(), Checks::default().issuer("i").audience("a")] {
        if let Ok(verified) = KEYS.verify::<Value>(&signed, &checks, now) {
            assert!(verified.expires_at > now && &*verified.kid == "imported-a");
        }
    }
}

/// A template gives the same bytes each time, or an error that does not hold the signing key.
pub fn template(input: &[u8]) {
    let (text, state) = (String::from_utf8_lossy(input), &STATES[0]);
    let render = || Templates::new(&state.ring).render("entry", &text);
    match render() {
        Ok(bytes) => assert!(render().is_ok_and(|again| again == bytes)),
        Err(finding) => {
            let key = String::from_utf8_lossy(state.rendered.entries[entry::CURRENT_KEY].expose());
            assert!(text.contains(&*key) || !finding.message.contains(&*key));
        }
    }
}

/// Starts a target's corpus with valid input. It is made here so that it follows the formats, and no key is committed.
pub fn seed(target: &str) {
    let texts = |texts: &[&str]| texts.iter().map(|text| text.as_bytes().to_vec()).collect();
    let secret = |State { rendered, .. }: &State| {
        let read = |name: &str| rendered.entries[name].expose();
        [rendered.summary.as_bytes(), read(entry::JWKS), read(entry::CURRENT_JWK)].join(&b'\n')
    };
    let seeds: Vec<Vec<u8>> = match target {
        "duration" => texts(&["90s", "1.5h", "1w2d3h4m5.000001s", "3650d"]),
        "keyring" => STATES.iter().map(|state| state.ring.to_json().expose().to_vec()).collect(),
        "recovery" => STATES.iter().map(secret).collect(),
        "import" => invariants::samples(),
        "token" => texts(&[
            "eyJhbGciOiJFUzI1NiIsImtpZCI6IkVTMjU2In0.eyJleHAiOjE5MDAwMDAwMDB9.AAAA",
            "{\"alg\":\"HS256\",\"kid\":\"imported-a\"}\n{\"exp\":1900000000,\"nbf\":1.5e9,\"iss\":\"i\",\"aud\":[\"a\"]}",
            "{\"alg\":\"HS256\",\"crit\":[]}\n{\"exp\":1e18,\"keyId\":\"x\",\"aud\":\"a\"}",
        ]),
        "template" => texts(&[
            "{{ current.key | b64encode }} {{ previous.expiresAt | unix + ttl * 1000 }} {{ jwks | tojson }}",
            "{% for key in keys if key.state != 'Next' %}{{ key.kid[2:-1] ~ loop.index }}{% endfor %}",
            "{% set all = keys | map(attribute='kid') | sort | batch(2) | list %}{{ all | join(',') | indent(2) }}",
            "{{ '%5s' | format(range(9) | slice(2) | first) | replace('1', next.key * 2) }}{{ 2 ** 8 // 3 }}",
        ]),
        _ => panic!("there is no target {target}"),
    };
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).expect("the corpus is writable");
    for (index, seed) in seeds.iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).expect("the corpus is writable");
    }
}

fn generate(algorithm: Algorithm) -> Material {
    KeyKind::new(algorithm, algorithm.is_rsa().then_some(2048)).generate().expect("keys can be made").material
}

fn policy(algorithm: Algorithm, force: &str) -> Policy {
    let spec = json!({
        "algorithm": algorithm, "ttl": "60s", "propagationDelay": "10s", "rotation": {"interval": "100s"},
        "revoke": [{"kid": "gone"}], "secret": {"templates": {"KID": "{{ previous.kid }}"}},
    });
    let annotations = BTreeMap::from([(keywheel_api::names::annotation::FORCE_ROTATE.into(), force.into())]);
    let meta = Meta { name: "fuzz".into(), annotations, ..Meta::default() };
    Policy::new(meta, serde_json::from_value(spec).expect("the spec is valid"))
}

/// The state after a reconcile at `seconds` from the start. Whatever a reconcile stores must open again.
fn reconcile(store: &mut MemoryStore, policy: Policy, seconds: i64) -> Option<Box<State>> {
    let now = UnixTime(START + seconds).timestamp();
    let outcome = store.reconcile(policy, now, KeyKind::generate);
    serde_json::to_vec(&outcome.report(now)?.status).expect("a status can be written");
    outcome.result.ok()?.state.inspect(|state| assert_eq!(Ring::from_json(state.ring.to_json().expose()).err(), None))
}

fn keep_running(ring: Ring) {
    let Ok(state) = State::of(ring) else { return };
    let mut store = MemoryStore::with_state(&policy(Algorithm::HS256, "a"), &state, UnixTime(START).timestamp());
    for (force, seconds) in [("a", 400), ("b", 100_000)] {
        reconcile(&mut store, policy(Algorithm::HS256, force), seconds);
    }
}

/// Rings with a key in every state. The first is HMAC.
static STATES: LazyLock<[State; 3]> = LazyLock::new(|| {
    [Algorithm::HS256, Algorithm::ES256, Algorithm::EdDSA].map(|algorithm| {
        let mut store = MemoryStore::default();
        let [.., last] = [0, 100, 101, 200, 201, 250].map(|at| reconcile(&mut store, policy(algorithm, "a"), at));
        *last.expect("the policy is valid")
    })
});
