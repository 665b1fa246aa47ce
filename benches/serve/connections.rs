//! `serve` with thousands of connections: how many requests it answers, and how much memory it takes.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use testkit::verifiers::tls::TlsFiles;
use testkit::{Namespace, Operator, repository, wait_until};
use tokio_rustls::rustls::pki_types::{CertificateDer, pem::PemObject};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, crypto::aws_lc_rs};

use crate::{Nginx, median, verdict, wrk};

const COUNTS: [usize; 3] = [200, 2_000, 10_000];
const MOST: usize = COUNTS[2];
const ROUNDS: usize = 3;

pub fn run(ns: &Namespace, path: &str) {
    let files = rlimit::increase_nofile_limit(20_000).unwrap();
    assert!(files >= 16_000, "this needs 16,000 open files; raise the hard limit (ulimit -Hn)");
    let rates_are_met = rates(ns, path);
    assert!(memory(ns, path) && rates_are_met, "a goal was missed");
}

/// The counts take turns, and the result is the median of the rounds' ratios.
///
/// wrk and the kernel share the cores, and they too slow down with many sockets. nginx shows by how much, so `serve` is not
/// held to a goal that this machine keeps nginx from.
fn rates(ns: &Namespace, path: &str) -> bool {
    let serve = ns.serve().args(&["--metrics-addr=127.0.0.1:0"]).start();
    let nginx = Nginx::start(path, &serve.get(path).1);
    println!("requests a second with {COUNTS:?} connections; wrk --threads=2 --duration=10s");
    let rounds = [(); ROUNDS].map(|()| {
        let ours = COUNTS.map(|count| rate_of_serve(&serve, path, count));
        let theirs = COUNTS.map(|count| rate(nginx.address, path, count));
        println!("keywheel {ours:>7.0?}, nginx {theirs:>7.0?}");
        [ours, theirs]
    });
    let is_met = [1, 2].map(|index| {
        let [ours, theirs] = [0, 1].map(|side| median(rounds.map(|rates| rates[side][index] / rates[side][0])));
        let (count, goal) = (COUNTS[index], verdict(ours >= 0.8));
        println!(
            "{count} against {}: {ours:.2}, and {theirs:.2} for nginx; the goal of at least 0.8 is {goal}",
            COUNTS[0]
        );
        ours >= theirs.min(0.8)
    });
    assert_eq!(shed(&serve), 0.0);
    println!("none was dropped; peak memory {:.1} MiB", peak_mib(&serve));
    is_met == [true; 2]
}

fn rate(address: SocketAddr, path: &str, count: usize) -> f64 {
    wrk(address, path, &["--threads=2", "--duration=10s", "--timeout=10s", &format!("--connections={count}")])[0]
}

fn rate_of_serve(serve: &Operator, path: &str, count: usize) -> f64 {
    let rate = std::thread::scope(|scope| {
        let load = scope.spawn(|| rate(serve.address(), path, count));
        // wrk does not complain of a connection that the server never accepts.
        wait_until("serve to hold every connection", || open(serve) >= count as f64);
        load.join().unwrap()
    });
    wait_until("the connections to close", || open(serve) == 0.0);
    rate
}

trait Stream: Read + Write {}

impl<S: Read + Write> Stream for S {}

/// Every connection has a request with 15 KiB of headers answered. Then each begins another, and never ends it.
fn memory(ns: &Namespace, path: &str) -> bool {
    let dir = tempfile::tempdir().unwrap();
    let (limit, tls) = (chart_limit_mib(), TlsFiles::generate(dir.path()));
    let (files, mut roots) = (tls.flags(), RootCertStore::empty());
    roots.add(CertificateDer::from_pem_file(&tls.ca).unwrap()).unwrap();
    let client = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let client = client.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
    let client = Arc::new(client.with_no_client_auth());
    let head = format!("HEAD {path} HTTP/1.1\r\nCookie: {}", "a".repeat(15 * 1024));

    let is_met = ["HTTP", "HTTPS"].map(|protocol| {
        let flags = ["--metrics-addr=127.0.0.1:0", "--https-addr=127.0.0.1:0", &files[0], &files[1]];
        let serve = ns.serve().args(&flags).start();
        let line = serve.logs().into_iter().find(|line| line["message"] == "listening for TLS").unwrap();
        let (http, https) = (serve.address(), line["address"].as_str().unwrap().parse().unwrap());
        let ask = |_| {
            let mut stream: Box<dyn Stream> = if protocol == "HTTP" {
                Box::new(connect(http))
            } else {
                let tls = ClientConnection::new(client.clone(), "127.0.0.1".try_into().unwrap()).unwrap();
                Box::new(StreamOwned::new(tls, connect(https)))
            };
            stream.write_all(format!("{head}\r\n\r\n").as_bytes()).unwrap();
            let mut reply = [0; 1024];
            assert!(stream.read(&mut reply).unwrap() > 0 && reply.starts_with(b"HTTP/1.1 200"));
            stream
        };
        let mut streams: Vec<_> = (0..MOST).map(ask).collect();
        assert_eq!((open(&serve), shed(&serve)), (MOST as f64, 0.0));
        let idle = peak_mib(&serve);

        streams.iter_mut().for_each(|stream| stream.write_all(head.as_bytes()).unwrap());
        assert_eq!(serve.get("/healthz").0, 200);
        wait_until("the slow connections to be closed", || open(&serve) == 0.0);
        let (slow, shed) = (peak_mib(&serve), shed(&serve));
        println!(
            "{MOST} {protocol} connections: {idle:.1} MiB when idle, and {slow:.1} MiB with unfinished headers, of which \
             {shed} were shed; the goal of under {limit} MiB is {}",
            verdict(slow < limit)
        );
        slow < limit
    });
    is_met == [true; 2]
}

fn connect(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream
}

fn open(serve: &Operator) -> f64 {
    serve.token_metrics().get("keywheel_serve_connections", &[]).unwrap()
}

fn shed(serve: &Operator) -> f64 {
    serve.token_metrics().get("keywheel_serve_connections_shed_total", &[]).unwrap()
}

fn peak_mib(serve: &Operator) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", serve.pid())).unwrap();
    status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse::<f64>().unwrap() / 1024.0
}

fn chart_limit_mib() -> f64 {
    let values = fs::read_to_string(repository("charts/keywheel/values.yaml")).unwrap();
    let values: serde_json::Value = serde_saphyr::from_str(&values).unwrap();
    values["serve"]["resources"]["limits"]["memory"].as_str().unwrap().strip_suffix("Mi").unwrap().parse().unwrap()
}
