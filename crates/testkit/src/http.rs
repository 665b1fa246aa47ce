//! Plain HTTP requests, and metrics.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

/// The times to connect and to read.
const TIMEOUTS: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(60));

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    pub body: String,
}

impl Reply {
    pub fn parse(text: &str) -> Option<Self> {
        let (head, body) = text.split_once("\r\n\r\n")?;
        Some(Self { status: head.split(' ').nth(1)?.parse().ok()?, head: head.into(), body: body.into() })
    }
}

/// The status and body of a GET.
pub fn http_get(address: SocketAddr, path: &str) -> io::Result<(u16, String)> {
    http_get_within(TIMEOUTS, address, path)
}

/// [`http_get`] with its own timeouts, to connect and to read.
pub fn http_get_within(timeouts: (Duration, Duration), address: SocketAddr, path: &str) -> io::Result<(u16, String)> {
    send(timeouts, address, &format!("GET {path}"), "", "").map(|reply| (reply.status, reply.body))
}

/// Sends a request such as `GET /path`.
pub fn request(address: SocketAddr, line: &str, bearer: Option<&str>, body: &str) -> io::Result<Reply> {
    let authorization = bearer.map(|token| format!("Authorization: Bearer {token}\r\n")).unwrap_or_default();
    request_with(address, line, &authorization, body)
}

/// The same with any `headers`, each of which ends its line.
pub fn request_with(address: SocketAddr, line: &str, headers: &str, body: &str) -> io::Result<Reply> {
    send(TIMEOUTS, address, line, &format!("{headers}Content-Length: {}\r\n", body.len()), body)
}

/// It uses HTTP/1.0, so that the reply's body is all that follows its headers.
fn send(timeouts: (Duration, Duration), to: SocketAddr, line: &str, headers: &str, body: &str) -> io::Result<Reply> {
    let mut stream = TcpStream::connect_timeout(&to, timeouts.0)?;
    stream.set_read_timeout(Some(timeouts.1))?;
    stream.write_all(format!("{line} HTTP/1.0\r\nHost: {to}\r\n{headers}\r\n{body}").as_bytes())?;
    let mut text = String::new();
    stream.read_to_string(&mut text)?;
    Reply::parse(&text).ok_or_else(|| io::Error::other(format!("not an HTTP reply: {text:?}")))
}

/// One scrape of `/metrics`.
#[derive(Debug)]
pub struct Metrics {
    pub text: String,
}

impl Metrics {
    /// The sum of the series that have this name and at least these labels, or `None` if there are none.
    pub fn get(&self, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
        let labels: Vec<_> = labels.iter().map(|(label, value)| format!("{label}=\"{value}\"")).collect();
        let values = self.text.lines().filter_map(|line| {
            let (series, value) = line.rsplit_once(' ')?;
            let parts: Vec<_> = series.split(['{', ',', '}']).collect();
            (parts[0] == name && labels.iter().all(|label| parts.contains(&label.as_str()))).then_some(value)
        });
        values.map(|value| value.parse::<f64>().unwrap()).reduce(|sum, value| sum + value)
    }
}
