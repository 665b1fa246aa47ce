//! Clients that send too much, too slowly or too many, and stopping in the middle of a request.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};

use testkit::client::{connect, read_reply, request};
use testkit::{Operator, Run, command, keywheel, namespace, sharing::*, wait_until};

const METRICS: &str = "--metrics-addr=127.0.0.1:0";
const START: &[u8] = b"HEAD /healthz HTTP/1.1\r\nCookie: ";

fn begin(server: std::net::SocketAddr, bytes: &[u8]) -> TcpStream {
    let mut stream = connect(server);
    stream.write_all(bytes).unwrap();
    stream
}

/// Sends the end of a request, and tells whether it is answered.
fn finish(stream: &mut TcpStream) -> bool {
    let mut reply = [0; 1024];
    stream.write_all(b"\r\n\r\n").and_then(|()| stream.read(&mut reply)).is_ok() && reply.starts_with(b"HTTP/1.1 200")
}

fn ask(stream: &mut TcpStream) -> bool {
    stream.write_all(START).is_ok() && finish(stream)
}

fn gauge(server: &Operator, name: &str) -> f64 {
    server.token_metrics().get(name, &[]).unwrap()
}

fn shed(server: &Operator, reason: &str) -> f64 {
    server.token_metrics().get("keywheel_serve_connections_shed_total", &[("reason", reason)]).unwrap()
}

/// A program that runs keywheel after `ulimit` with these arguments.
fn with_ulimit(dir: &Path, arguments: &str) -> PathBuf {
    let (path, program) = (dir.join("keywheel"), keywheel().get_program().to_owned());
    // Another process writes it, since a file that this one has had open for writing may be too busy to run.
    let script = format!("#!/bin/sh\nulimit {arguments}\nexec '{}' \"$@\"\n", program.display());
    command("install").args(["-m755", "/dev/stdin"]).arg(&path).run_with_input(script).success();
    path
}

#[test]
fn headers_over_64_kib_and_text_that_is_not_http_are_refused() {
    let (_ns, server, path) = serving();
    let line = format!("GET {path}");
    let cookie = |bytes| request(server.address(), &line, &[&format!("Cookie: {}", "a".repeat(bytes))]).status;
    assert_eq!(cookie(63 * 1024), 200);
    assert_eq!(cookie(65 * 1024), 431);
    assert_eq!(request(server.address(), &line, &["Accept: */*"; 101]).status, 431);
    assert_eq!(request(server.address(), "not http at all", &[]).status, 400);
    assert_eq!(served(&server, &path).unwrap(), ["one"]);
}

#[test]
fn a_client_that_never_finishes_its_request_is_cut_off() {
    let (_ns, server, path) = serving();
    let (mut silent, mut trickling) = (connect(server.address()), connect(server.address()));
    write!(trickling, "GET {path} HTTP/1.1\r\nCookie: ").unwrap();
    wait_until("the trickle to be cut off", || trickling.write_all(b"a").is_err());
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
}

#[test]
fn past_the_limit_the_idle_make_room_and_a_request_under_way_is_finished() {
    let ns = namespace();
    let server = ns.serve().args(&[METRICS, "--max-connections=20"]).start();
    let address = server.address();
    let mut idle: Vec<_> = (0..20).map(|_| connect(address)).collect();
    assert!(idle.iter_mut().all(ask));
    let mut under_way = begin(address, START);
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
    assert!(finish(&mut under_way) && ask(&mut idle[19]));
    wait_until("the metric", || shed(&server, "idle") >= 1.0);
    assert_eq!([shed(&server, "slow"), gauge(&server, "keywheel_serve_max_connections")], [0.0, 20.0]);
}

#[test]
fn probes_get_through_a_crowd_of_slow_clients_even_with_few_open_files() {
    let (ns, dir) = (namespace(), tempfile::tempdir().unwrap());
    rlimit::increase_nofile_limit(20_000).unwrap();
    let server = ns.serve().program(with_ulimit(dir.path(), "-n 512")).args(&[METRICS]).start();
    assert!(server.log().contains("raise the hard limit") && gauge(&server, "keywheel_serve_max_connections") < 512.0);
    let address = server.address();
    let _slow: Vec<_> = (0..800).map(|_| begin(address, START)).collect();
    assert_eq!(server.get("/healthz").0, 200);
    assert!(shed(&server, "slow") > 400.0, "the probe waited for the time limit on requests");
    assert!(!server.log().contains("cannot accept"));
}

#[test]
#[cfg(target_os = "linux")]
fn ten_thousand_connections_are_held_and_large_slow_headers_stay_within_the_memory_limit() {
    let (ns, dir) = (namespace(), tempfile::tempdir().unwrap());
    assert!(rlimit::increase_nofile_limit(20_000).unwrap() >= 16_000, "raise the hard limit on open files");
    let server = ns.serve().program(with_ulimit(dir.path(), "-Sn 1024")).args(&[METRICS]).start();
    let address = server.address();
    let open = |_| {
        let mut stream = begin(address, START);
        assert!(finish(&mut stream));
        stream
    };
    let mut streams: Vec<_> = (0..10_000).map(open).collect();
    assert_eq!(gauge(&server, "keywheel_serve_connections"), 10_000.0);

    // Together these are more than the chart's 256 MiB.
    let large = [START, &[b'a'; 30 * 1024]].concat();
    streams.iter_mut().for_each(|stream| stream.write_all(&large).unwrap());
    assert_eq!(server.get("/healthz").0, 200);
    wait_until("the slow clients to go", || gauge(&server, "keywheel_serve_connections") == 0.0);
    assert!(shed(&server, "large") > 0.0);
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let peak_kib: u64 = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
    assert!(peak_kib < 200 * 1024, "{peak_kib} KiB");
}

#[test]
fn sigterm_stops_new_connections_and_finishes_the_request_under_way() {
    let (_ns, mut server, path) = serving();
    let address = server.address();
    let (mut busy, mut idle) = (connect(address), connect(address));
    write!(busy, "GET {path} HTTP/1.1\r\n").unwrap();
    // Connections are accepted in order, so once this is answered both are the server's.
    idle.write_all(b"GET /healthz HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
    idle.peek(&mut [0]).unwrap();

    server.signal("TERM");
    assert_eq!(read_reply(idle).status, 200);
    assert!(TcpStream::connect(address).is_err());
    busy.write_all(b"Host: test\r\n\r\n").unwrap();
    let reply = read_reply(busy);
    assert_eq!(kids_in(&reply.body), ["one"]);
    assert!(server.wait().success());
}

#[test]
fn an_address_in_use_is_an_error_that_names_the_flag() {
    let (ns, taken) = (namespace(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let error = ns.keywheel(&["serve", "--http-addr", &taken.local_addr().unwrap().to_string()]).failure();
    assert!(error.contains("cannot listen on") && error.contains("--http-addr"), "{error}");
}
