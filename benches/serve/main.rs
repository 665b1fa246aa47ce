//! `keywheel serve` beside nginx, which serves the same bytes from a file, and the cost of its route `/verify`.
//!
//! wrk and the server under load share all of the machine's cores. The servers take turns, so that whatever else the
//! machine does falls on both, and the result is the median of the rounds' ratios.
//!
//! With the argument `connections`, only that part runs.

mod connections;

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Instant;

use keywheel::token::{Checks, Keys};
use serde_json::{Value, json};
use testkit::{Api, Background, Cluster, Namespace, Run, command, eventually, hack, http_get, wait_until};

const ISSUER: &str = "https://keys.example.com/prod/auth";
const ROUNDS: usize = 7;
const LOAD: [&str; 3] = ["--threads=2", "--connections=64", "--duration=3s"];

struct Server {
    address: SocketAddr,
    pid: u32,
}

struct Round {
    per_second: f64,
    cpu_micros: f64,
}

fn main() {
    hack("apt.sh").args(["nginx-light", "wrk"]).run().success();
    let cluster = Cluster::without_controllers();
    let ns = cluster.namespace_named("prod");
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
    let servers = [Server { address: serve.address(), pid: serve.pid() }, nginx.server()];

    println!("a JWKS of {} bytes; wrk {}", jwks.len(), LOAD.join(" "));
    println!("{:>6} {:>16} {:>16} {:>6}", "round", "keywheel req/s", "nginx req/s", "ratio");
    let rounds: Vec<[Round; 2]> = (1..=ROUNDS)
        .map(|round| {
            let [ours, theirs] = match round % 2 {
                0 => [0, 1].map(|which| servers[which].load(path)),
                _ => {
                    let theirs = servers[1].load(path);
                    [servers[0].load(path), theirs]
                }
            };
            let (a, b) = (ours.per_second, theirs.per_second);
            println!("{round:>6} {a:>16.0} {b:>16.0} {:>6.2}", a / b);
            [ours, theirs]
        })
        .collect();

    let median = |of: &dyn Fn(&[Round; 2]) -> f64| {
        let mut values: Vec<_> = rounds.iter().map(of).collect();
        values.sort_by(f64::total_cmp);
        values[ROUNDS / 2]
    };
    for (which, name) in ["keywheel", "nginx"].into_iter().enumerate() {
        let (rate, cpu) = (median(&|round| round[which].per_second), median(&|round| round[which].cpu_micros));
        println!("{name}: {rate:.0} requests a second, {cpu:.1} µs of CPU each");
    }
    let ratio = median(&|[ours, theirs]| ours.per_second / theirs.per_second);
    println!("keywheel / nginx: {ratio:.2}; the goal of at least 1 is {}", if ratio >= 1.0 { "met" } else { "MISSED" });
    verify(ns, &servers[0], path);
}

/// Compares the CPU time of `/verify` with that of its two parts: checking a token, and answering a request.
fn verify(ns: &Api, serve: &Server, jwks: &str) {
    let dir = tempfile::tempdir().unwrap();
    ns.entries("auth").iter().for_each(|(name, text)| fs::write(dir.path().join(name), text).unwrap());
    let keys = Keys::open(dir.path()).unwrap();
    let checks = Checks::default().issuer(ISSUER).audience("api");
    let token = keys.sign(&json!({"iss": ISSUER, "aud": "api", "sub": "alice"})).unwrap().token;
    // As many threads run as under load, since a core is slower while its neighbour is busy.
    let check = || {
        let (before, started) = (own_cpu_seconds(), Instant::now());
        let count = || {
            std::iter::repeat_with(|| keys.verify_with::<Value>(&token, &checks).unwrap())
                .take_while(|_| started.elapsed().as_secs() < 3)
                .count()
        };
        let count: usize =
            std::thread::scope(|scope| [(); 2].map(|()| scope.spawn(count)).map(|it| it.join().unwrap()).iter().sum());
        (own_cpu_seconds() - before) * 1e6 / count as f64
    };
    let header = format!("--header=Authorization: Bearer {token}");
    let mut rounds = [(); ROUNDS]
        .map(|()| [serve.load_with("/prod/auth/verify", &[&header]).cpu_micros, check(), serve.load(jwks).cpu_micros]);
    let ratio = |[route, token, jwks]: &[f64; 3]| route / (token + jwks);
    rounds.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
    let (median @ [route, token, jwks], ratio) = (rounds[ROUNDS / 2], ratio(&rounds[ROUNDS / 2]));
    assert!(median.iter().all(|micros| *micros > 0.0));
    println!("CPU for each: /verify {route:.1} µs, checking the token {token:.1} µs, serving a key set {jwks:.1} µs");
    println!(
        "/verify against the sum: {ratio:.2}; the goal of at most 1.25 is {}",
        if ratio <= 1.25 { "met" } else { "MISSED" }
    );
}

/// The user and system time of this process, without its children.
fn own_cpu_seconds() -> f64 {
    let stat = fs::read_to_string("/proc/self/stat").unwrap();
    stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2).map(|it| it.parse::<f64>().unwrap()).sum::<f64>()
        / 100.0
}

impl Server {
    fn load(&self, path: &str) -> Round {
        self.load_with(path, &[])
    }

    fn load_with(&self, path: &str, flags: &[&str]) -> Round {
        let before = cpu_seconds(self.pid);
        let report =
            command("wrk").args(LOAD).args(flags).arg(format!("http://{}{path}", self.address)).run().success();
        let cpu = cpu_seconds(self.pid) - before;
        assert!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "some requests failed:\n{report}");
        let figure = |label: &str| -> f64 {
            let line = report.lines().find(|line| line.contains(label)).unwrap();
            line.split_whitespace().find_map(|word| word.parse().ok()).unwrap()
        };
        Round { per_second: figure("Requests/sec:"), cpu_micros: cpu * 1e6 / figure(" requests in ") }
    }
}

/// The user and system time of a process and its children, which Linux reports in hundredths of a second.
fn cpu_seconds(pid: u32) -> f64 {
    let stats = fs::read_dir("/proc").unwrap().filter_map(|it| fs::read_to_string(it.ok()?.path().join("stat")).ok());
    let ticks = stats.filter_map(|stat| {
        let (own, fields) = (stat.split(' ').next()?, stat.rsplit_once(") ")?.1.split(' ').collect::<Vec<_>>());
        let ours = [own, fields[1]].contains(&pid.to_string().as_str());
        ours.then(|| fields[11..=12].iter().map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>())
    });
    ticks.sum::<f64>() / 100.0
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
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path {it};"));
        let config = format!(
            "daemon off; pid nginx.pid; worker_processes auto;
             events {{}}
             http {{
               {}
               access_log off; open_file_cache max=16; keepalive_requests 1000000000; default_type application/json;
               server {{
                 listen {address} reuseport; root www;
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

    fn server(&self) -> Server {
        Server { address: self.address, pid: self.process.pid() }
    }
}

impl Drop for Nginx {
    /// Killing it outright would leave its workers running.
    fn drop(&mut self) {
        self.process.signal("TERM");
        wait_until("nginx to stop", || self.process.exited().is_some());
    }
}
