//! Other people's verifiers, set up as in examples/verifiers, fetching from `serve` while the keys rotate.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use keywheel::token::Keys;
use serde_json::json;
use testkit::client::request;
use testkit::signers::scripts::{Dialogue, consumer_tool, node, python};
use testkit::{Background, Cluster, hack, program::recipe, repository, sharing::*, steps::*};

const CACHE: Duration = Duration::from_secs(2);
/// What a busy machine may add to Envoy's timer, and to its fetch.
const SLACK: Duration = Duration::from_secs(2);
const SERVICE: &str = "keywheel-serve.keywheel-system.svc";

trait Verifier {
    /// Why it refuses a token, if it does.
    fn refusal(&mut self, token: &str) -> Option<String>;
}

struct Envoy {
    _process: Background,
    address: SocketAddr,
}

impl Envoy {
    /// The example, with every address on loopback. `serve` stands in for the app too.
    fn start(cluster: &Cluster, serve: SocketAddr, cache: Duration) -> Self {
        let endpoint = format!("127.0.0.1, port_value: {}", serve.port());
        let replacements = [
            ("0.0.0.0, port_value: 10000", "127.0.0.1, port_value: 0"),
            (&format!("{SERVICE}, port_value: 80"), &endpoint),
            ("api.prod.svc, port_value: 80", &endpoint),
            (SERVICE, &serve.to_string()),
            ("STRICT_DNS", "STATIC"),
            ("cache_duration: 300s", &format!("cache_duration: {}s", cache.as_secs())),
        ];
        let config = recipe("../verifiers/envoy.yaml", &replacements)
            + "admin: {address: {socket_address: {address: 127.0.0.1, port_value: 0}}}\n";
        let (file, admin) = (cluster.scratch("envoy.yaml"), cluster.scratch("admin"));
        fs::write(&file, config).unwrap();

        let mut envoy = command(gateway_tool("envoy"));
        envoy.args(["--disable-hot-restart", "--concurrency", "1", "-c"]).arg(file);
        let process = Background::spawn(envoy.arg("--admin-address-path").arg(&admin), &cluster.scratch("envoy.log"));
        let admin = eventually("Envoy's admin address", || fs::read_to_string(&admin).ok()?.parse().ok());
        wait_until("Envoy", || request(admin, "GET /ready", &[]).status == 200);
        let listeners = request(admin, "GET /listeners", &[]).body;
        let address = listeners.lines().find_map(|line| line.strip_prefix("gateway::")).unwrap().parse().unwrap();
        Self { _process: process, address }
    }
}

impl Verifier for Envoy {
    fn refusal(&mut self, token: &str) -> Option<String> {
        let reply = request(self.address, "GET /healthz", &[&format!("Authorization: Bearer {token}")]);
        assert!([200, 401].contains(&reply.status), "{reply:?}");
        (reply.status == 401).then_some(reply.body)
    }
}

fn script(command: &mut Command, issuer: &str) -> Box<dyn Verifier> {
    Box::new(Dialogue::spawn(command.args([issuer, &CACHE.as_secs().to_string()])))
}

impl Verifier for Dialogue {
    fn refusal(&mut self, token: &str) -> Option<String> {
        self.ask(token).map(|subject| assert_eq!(subject, "user")).err()
    }
}

fn gateway_tool(name: &str) -> String {
    hack("gateway-tools.sh").arg(name).run().success().trim().into()
}

/// A token of the key that signs this instant, and that key's kid.
fn sign(ns: &testkit::Api, dir: &Path, issuer: &str) -> (String, String) {
    let entries = ns.entries("auth");
    entries.iter().for_each(|(name, text)| fs::write(dir.join(name), text).unwrap());
    let claims = json!({"iss": issuer, "aud": "api", "sub": "user", "nonce": "nonce"});
    (entries["current.kid"].clone(), Keys::open(dir).unwrap().sign(&claims).unwrap().token)
}

#[test]
fn envoy_pyjwt_jose_and_an_oidc_client_take_every_token_through_ten_rotations_and_refuse_a_revoked_key() {
    let cluster = Cluster::shared();
    let ns = cluster.namespace_named("prod");
    let (_operator, server) = (ns.operator().start(), ns.serve().start());
    let (issuer, path) = (format!("http://{}/prod/auth", server.address()), jwks_path(&ns, "auth"));
    let example = fs::read_to_string(repository("examples/verifiers/policy.yaml")).unwrap();
    // A delay that was lowered by a later edit would take the old delay to come into force.
    let example = example.replace("propagationDelay: 30m", "propagationDelay: 5s");
    ns.kubectl_apply(example.replace(SERVICE, &server.address().to_string())).success();
    wait_until("the first keys", || served(&server, &path).is_some());

    let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let mut jose = node(&repository("examples/verifiers/verify.mjs"), consumer_tool("node"), dirs[0].path());
    let mut oidc =
        node(&repository("crates/cluster-tests/tests/serve/tools/oidc.mjs"), gateway_tool("oidc"), dirs[1].path());
    let mut verifiers: [(&str, Box<dyn Verifier>); 4] = [
        ("Envoy", Box::new(Envoy::start(&cluster, server.address(), CACHE))),
        ("PyJWKClient", script(python().arg(repository("examples/verifiers/verify.py")), &issuer)),
        ("jose", script(&mut jose, &issuer)),
        ("openid-client", script(&mut oidc, &issuer)),
    ];
    let mut too_slow = Envoy::start(&cluster, server.address(), Duration::from_secs(3600));
    ns.edit("auth", json!({"rotation": {"interval": "5s"}}));

    // The first token of each key. Each round sends a new token, and one of these in turn.
    let (dir, mut firsts, mut rounds) = (tempfile::tempdir().unwrap(), Vec::<(String, String)>::new(), 0);
    for rotation in 0..=10 {
        wait_until(&format!("rotation {rotation}"), || {
            let (kid, token) = sign(&ns, dir.path(), &issuer);
            if firsts.last().is_none_or(|(last, _)| *last != kid) {
                firsts.push((kid, token.clone()));
            }
            rounds += 1;
            for (name, verifier) in &mut verifiers {
                assert_eq!(verifier.refusal(&token), None, "{name}, a new token, rotation {rotation}");
                assert_eq!(verifier.refusal(&firsts[rounds % firsts.len()].1), None, "{name}, an old token");
            }
            firsts.len() > rotation
        });
    }
    println!("each verifier took {} tokens of {} keys", 2 * rounds, firsts.len());
    // The control: a cache longer than propagationDelay does lose tokens.
    assert_eq!(too_slow.refusal(&firsts[0].1), None);
    assert!(too_slow.refusal(&firsts[10].1).is_some());

    let (kid, revoked) = &firsts[9];
    verifiers.iter_mut().for_each(|(name, verifier)| assert_eq!(verifier.refusal(revoked), None, "{name}"));
    ns.edit("auth", json!({"revoke": [{"kid": kid}]}));
    wait_until("the key to leave the endpoint", || !served(&server, &path).unwrap().contains(kid));
    let withdrawn = Instant::now();
    wait_until("every verifier to refuse it", || {
        let mut all_refuse = true;
        for (name, verifier) in &mut verifiers {
            let asked = withdrawn.elapsed();
            assert_eq!(verifier.refusal(&firsts[10].1), None, "{name}");
            let refuses = verifier.refusal(revoked).is_some();
            assert!(refuses || asked <= CACHE + SLACK, "{name} took it after {asked:?}");
            all_refuse &= refuses;
        }
        all_refuse
    });
    println!("all refused the revoked key {:?} after it left the endpoint", withdrawn.elapsed());
}
