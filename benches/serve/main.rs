//! `keywheel serve` beside nginx, which serves the same bytes from a file, and the cost of its route `/verify`.
//!
//! wrk and the server under load share all of the machine's cores. The servers take turns, so that whatever else the
//! machine does falls on both, and the result is the median of the rounds' ratios.
//!
//! With the argument `connections`, only that part runs.

mod connections;

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Instant;

use keywheel::token::{Checks, Keys};
use serde_json::{Value, json};
use testkit::program::free_address;
use testkit::sharing::ISSUER;
use testkit::volume::{Volume, bytes};
use testkit::{Api, Background, Cluster, Namespace, Run, command, eventually, hack, http_get, wait_until};

const ROUNDS: usize = 7;
const LOAD: [&str; 3] = ["--threads=2", "--connections=64", "--duration=3s"];

struct Server {
    address: SocketAddr,
    pid: u32,
}

#[derive(Clone, Copy, Default)]
struct Round {
    per_second: f64,
    cpu_micros: f64,
}

fn main() {
    hack("apt.sh").args(["nginx-light", "wrk"]).run().success();
    let ns = Cluster::without_controllers().namespace_named("prod");
    let operator = ns.operator().start();
    ns.policy("auth", json!({"algorithm": "RS256", "publish": {"issuer": ISSUER, "verify": {"audiences": ["api"]}}}));
    ns.ready("auth");
    drop(operator);

    let path = "/prod/auth/.well-known/jwks.json";
    if !std::env::args().any(|argument| argument == "connections") {
        beside_nginx(&ns, path);
    }
    connections::run(&ns, path);
}

fn beside_nginx(ns: &Namespace, path: &str) {
    let serve = ns.serve().start();
    let (status, jwks) = serve.get(path);
    assert_eq!(status, 200);
    let nginx = Nginx::start(path, &jwks);
    let servers = [
        Server { address: serve.address(), pid: serve.pid() },
        Server { address: nginx.address, pid: nginx.process.pid() },
    ];

    println!("a JWKS of {} bytes; wrk {}", jwks.len(), LOAD.join(" "));
    println!("{:>6} {:>16} {:>16} {:>6}", "round", "keywheel req/s", "nginx req/s", "ratio");
    let rounds: [_; ROUNDS] = std::array::from_fn(|index| {
        let mut pair = [Round::default(); 2];
        for which in [1 - index % 2, index % 2] {
            pair[which] = servers[which].load(path, &[]);
        }
        let [ours, theirs] = pair.map(|round| round.per_second);
        println!("{:>6} {ours:>16.0} {theirs:>16.0} {:>6.2}", index + 1, ours / theirs);
        pair
    });

    for (which, name) in ["keywheel", "nginx"].into_iter().enumerate() {
        let rate = median(rounds.map(|pair| pair[which].per_second));
        let cpu = median(rounds.map(|pair| pair[which].cpu_micros));
        println!("{name}: {rate:.0} requests a second, {cpu:.1} µs of CPU each");
    }
    let ratio = median(rounds.map(|[ours, theirs]| ours.per_second / theirs.per_second));
    println!("keywheel / nginx: {ratio:.2}; the goal of at least 1 is {}", verdict(ratio >= 1.0));
    verify(ns, &servers[0], path);
}

/// Compares the CPU time of `/verify` with that of its two parts: checking a token, and answering a request.
fn verify(ns: &Api, serve: &Server, jwks: &str) {
    let volume = Volume::new(&bytes(&ns.entries("auth")));
    let keys = Keys::open(volume.path()).unwrap();
    let checks = Checks::default().issuer(ISSUER).audience("api");
    let token = keys.sign(&json!({"iss": ISSUER, "aud": "api", "sub": "alice"})).unwrap().token;
    // As many threads run as under load, since a core is slower while its neighbour is busy.
    let check = || {
        let (before, started) = (own_cpu_seconds(), Instant::now());
        let verify = || keys.verify_with::<Value>(&token, &checks).unwrap();
        let count = || std::iter::repeat_with(verify).take_while(|_| started.elapsed().as_secs() < 3).count();
        let counts = std::thread::scope(|scope| [(); 2].map(|()| scope.spawn(count)).map(|run| run.join().unwrap()));
        (own_cpu_seconds() - before) * 1e6 / (counts[0] + counts[1]) as f64
    };
    let header = format!("--header=Authorization: Bearer {token}");
    let mut rounds = [(); ROUNDS]
        .map(|()| [serve.load("/prod/auth/verify", &[&header]).cpu_micros, check(), serve.load(jwks, &[]).cpu_micros]);
    let ratio = |[route, token, jwks]: &[f64; 3]| route / (token + jwks);
    rounds.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
    let (median @ [route, token, jwks], ratio) = (rounds[ROUNDS / 2], ratio(&rounds[ROUNDS / 2]));
    assert!(median.iter().all(|micros| *micros > 0.0));
    println!("CPU for each: /verify {route:.1} µs, checking the token {token:.1} µs, serving a key set {jwks:.1} µs");
    println!("/verify against the sum: {ratio:.2}; the goal of at most 1.25 is {}", verdict(ratio <= 1.25));
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}

fn median<const N: usize>(mut values: [f64; N]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[N / 2]
}

impl Server {
    fn load(&self, path: &str, flags: &[&str]) -> Round {
        let before = cpu_seconds(self.pid);
        let [per_second, requests] = wrk(self.address, path, &[&LOAD, flags].concat());
        Round { per_second, cpu_micros: (cpu_seconds(self.pid) - before) * 1e6 / requests }
    }
}

/// Runs wrk, none of whose requests may fail. Returns how many it made a second, and how many in all.
fn wrk(address: SocketAddr, path: &str, flags: &[&str]) -> [f64; 2] {
    let report = command("wrk").args(flags).arg(format!("http://{address}{path}")).run().success();
    assert!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "some requests failed:\n{report}");
    ["Requests/sec:", " requests in "].map(|label| {
        let line = report.lines().find(|line| line.contains(label)).unwrap();
        line.split_whitespace().find_map(|word| word.parse().ok()).unwrap()
    })
}

/// The user and system time of this process, without its children.
fn own_cpu_seconds() -> f64 {
    stat(Path::new("/proc/self")).unwrap().1
}

/// The user and system time of a process and its children.
fn cpu_seconds(pid: u32) -> f64 {
    let processes = fs::read_dir("/proc").unwrap().filter_map(|entry| stat(&entry.ok()?.path()));
    processes.filter(|(ids, _)| ids.contains(&pid)).map(|(_, seconds)| seconds).sum()
}

/// The ids of a process and of its parent, and its CPU time, which Linux reports in hundredths of a second.
fn stat(process: &Path) -> Option<([u32; 2], f64)> {
    let stat = fs::read_to_string(process.join("stat")).ok()?;
    let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
    let ids = [stat.split(' ').next()?.parse().ok()?, fields[1].parse().ok()?];
    Some((ids, fields[11..=12].iter().map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()))
}

struct Nginx {
    process: Background,
    address: SocketAddr,
    _dir: tempfile::TempDir,
}

impl Nginx {
    /// Tuned as for production: a worker for each core, no access log, the file kept open, and endless keep-alive.
    fn start(path: &str, body: &str) -> Self {
        // Under root, the workers run as nobody.
        let dir = tempfile::Builder::new().permissions(fs::Permissions::from_mode(0o755)).tempdir().unwrap();
        let file = dir.path().join(format!("www{path}"));
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, body).unwrap();
        let address = free_address();
        let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path {it};"));
        let config = format!(
            "daemon off; pid nginx.pid; worker_processes auto; worker_rlimit_nofile 16000;
             events {{ worker_connections 16000; }}
             http {{
               {}
               access_log off; open_file_cache max=16; keepalive_requests 1000000000; default_type application/json;
               server {{
                 listen {address} reuseport backlog=16000; root www;
                 add_header Cache-Control 'public, max-age=30'; add_header Access-Control-Allow-Origin *;
               }}
             }}",
            scratch.join(" ")
        );
        fs::write(dir.path().join("nginx.conf"), config).unwrap();

        // Debian puts it where only root's PATH looks.
        let mut nginx = command(Some("/usr/sbin/nginx").filter(|it| Path::new(it).exists()).unwrap_or("nginx"));
        nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir.path());
        let nginx = Self { process: Background::spawn(&mut nginx, &dir.path().join("log")), address, _dir: dir };
        assert_eq!(eventually("nginx", || http_get(address, path).ok()), (200, body.into()));
        nginx
    }
}

impl Drop for Nginx {
    /// Killing it outright would leave its workers running.
    fn drop(&mut self) {
        self.process.signal("TERM");
        wait_until("nginx to stop", || self.process.exited().is_some());
    }
}
