//! The listener with limits that a test can reach. `crates/cluster-tests/tests/serve/limits.rs` has the real ones.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const REQUEST: &[u8] = b"GET / HTTP/1.1\r\nHost: test\r\n\r\n";
const LONG: Duration = Duration::from_secs(600);
const PATIENCE: Duration = Duration::from_secs(60);

struct Server {
    address: SocketAddr,
    crowd: Arc<Crowd>,
}

impl Server {
    async fn start(limits: Limits, body_bytes: usize) -> Self {
        let plain = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, crowd) = (plain.local_addr().unwrap(), Crowd::new(limits));
        let routes = Routes::new(Router::new().fallback(async move || vec![b'x'; body_bytes]));
        tokio::spawn(Listeners { plain, tls: None }.serve(crowd.clone(), routes, std::future::pending()));
        Self { address, crowd }
    }

    async fn connect(&self, first_bytes: &[u8]) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        stream.write_all(first_bytes).await.unwrap();
        stream
    }

    fn shed(&self, wanted: &str) -> u64 {
        self.crowd.shed().find(|(reason, _)| *reason == wanted).unwrap().1
    }
}

fn brief() -> Limits {
    Limits { request: Duration::from_secs(1), idle: Duration::from_secs(1), ..Limits::for_probes() }
}

fn room_for(connections: usize, spare: usize) -> Limits {
    Limits { connections, spare, request: LONG, idle: LONG }
}

async fn until_closed(mut stream: TcpStream) -> String {
    let mut text = String::new();
    _ = timeout(PATIENCE, stream.read_to_string(&mut text)).await.unwrap();
    text
}

/// Sends the rest of a request, and returns the reply, which must have no body.
async fn finish(stream: &mut TcpStream, rest: &[u8]) -> String {
    stream.write_all(rest).await.unwrap();
    let mut reply = [0; 1024];
    let length = timeout(PATIENCE, stream.read(&mut reply)).await.unwrap().unwrap();
    let reply = String::from_utf8_lossy(&reply[..length]);
    assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
    reply.into()
}

#[tokio::test]
async fn a_connection_that_falls_silent_after_a_request_is_closed() {
    let stream = Server::start(brief(), 1).await.connect(REQUEST).await;
    assert!(until_closed(stream).await.starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn a_client_that_keeps_asking_but_never_reads_is_cut_off() {
    let mut stream = Server::start(brief(), 1 << 20).await.connect(b"").await;
    let ask = async {
        while stream.write_all(REQUEST).await.is_ok() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(PATIENCE, ask).await.unwrap();
}

#[tokio::test]
async fn a_connection_in_use_outlives_both_periods() {
    let mut stream = Server::start(brief(), 0).await.connect(b"").await;
    for _ in 0..35 {
        finish(&mut stream, REQUEST).await;
        sleep(Duration::from_millis(100)).await;
    }
}

#[tokio::test]
async fn a_request_that_the_server_is_late_to_read_is_answered() {
    let server = Server::start(brief(), 0).await;
    let mut stream = server.connect(b"").await;
    finish(&mut stream, REQUEST).await;
    stream.write_all(REQUEST).await.unwrap();
    // The server shares this thread.
    std::thread::sleep(Duration::from_secs(2));
    finish(&mut stream, b"").await;
}

#[tokio::test]
async fn pipelined_requests_get_whole_replies_however_they_are_cut_up() {
    let requests = [&REQUEST.repeat(39), &b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n"[..]].concat();
    // The larger replies do not fit in the kernel's buffers.
    for (piece, body_bytes) in [(1, 1), (47, 1), (requests.len(), 1), (47, 1 << 18), (requests.len(), 1 << 18)] {
        let mut stream = Server::start(room_for(1, 0), body_bytes).await.connect(b"").await;
        stream.set_nodelay(true).unwrap();
        for piece in requests.chunks(piece) {
            stream.write_all(piece).await.unwrap();
            tokio::task::yield_now().await;
        }
        let replies = until_closed(stream).await;
        let lengths = replies.split("HTTP/1.1 200").skip(1).map(|reply| reply.split_once("\r\n\r\n").unwrap().1.len());
        assert_eq!(lengths.collect::<Vec<_>>(), [body_bytes; 40], "in pieces of {piece}");
    }
}

#[tokio::test]
async fn a_body_is_never_taken_for_a_request() {
    let server = Server::start(room_for(1, 0), 0).await;
    let head = format!("POST / HTTP/1.1\r\nContent-Length: {}\r\n\r\n", REQUEST.len());
    let mut stream = server.connect(b"").await;
    assert!(finish(&mut stream, head.as_bytes()).await.contains("connection: close"));
    _ = stream.write_all(REQUEST).await;
    assert_eq!(until_closed(stream).await, "");
}

#[tokio::test]
async fn past_the_limit_the_idle_go_first_and_then_the_slowest() {
    let server = Server::start(room_for(3, 100), 0).await;
    let (start, rest) = REQUEST.split_at(10);
    let slowest = server.connect(start).await;
    sleep(Duration::from_millis(100)).await;
    let (mut slow, mut idle) = (server.connect(start).await, server.connect(b"").await);
    finish(&mut idle, REQUEST).await;
    sleep(Duration::from_secs(4)).await;

    let mut first = server.connect(start).await;
    assert_eq!(until_closed(idle).await, "");
    let mut second = server.connect(start).await;
    assert_eq!(until_closed(slowest).await, "");
    for stream in [&mut slow, &mut first, &mut second] {
        finish(stream, rest).await;
    }
    assert_eq!([server.shed("idle"), server.shed("slow")], [1, 1]);
}

#[tokio::test]
async fn when_every_place_is_in_use_a_client_is_asked_to_leave_between_requests() {
    let server = Server::start(room_for(1, 1), 0).await;
    let keep_busy = async |mut stream: TcpStream| {
        while !finish(&mut stream, REQUEST).await.contains("connection: close") {
            sleep(Duration::from_millis(10)).await;
        }
    };
    let (one, two, mut probe) = (server.connect(b"").await, server.connect(b"").await, server.connect(b"").await);
    timeout(PATIENCE, async { tokio::join!(keep_busy(one), keep_busy(two), finish(&mut probe, REQUEST)) })
        .await
        .unwrap();
    assert_ne!(server.shed("busy"), 0);
}

#[tokio::test]
async fn when_memory_is_short_the_oldest_large_requests_go_and_small_ones_stay() {
    let server = Server::start(room_for(1000, 0), 0).await;
    let start = |bytes| format!("GET / HTTP/1.1\r\nCookie: {}", "a".repeat(bytes)).into_bytes();
    let (mut small, oldest) = (server.connect(&start(4000)).await, server.connect(&start(60_000)).await);
    sleep(Duration::from_millis(100)).await;
    let mut large = Vec::new();
    for _ in 0..150 {
        large.push(server.connect(&start(60_000)).await);
    }
    assert_eq!(until_closed(oldest).await, "");
    finish(&mut small, b"\r\n\r\n").await;
    finish(large.last_mut().unwrap(), b"\r\n\r\n").await;
    assert!((10..40).contains(&server.shed("large")), "{}", server.shed("large"));
}
