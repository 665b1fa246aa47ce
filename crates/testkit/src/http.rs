//! Probes and metrics.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

/// The status and body of a GET. HTTP/1.0, so the body is simply all that follows the headers.
pub fn http_get(address: SocketAddr, path: &str) -> io::Result<(u16, String)> {
    http_get_within((Duration::from_secs(10), Duration::from_secs(60)), address, path)
}

/// [`http_get`] with its own timeouts, to connect and to read.
pub fn http_get_within(timeouts: (Duration, Duration), address: SocketAddr, path: &str) -> io::Result<(u16, String)> {
    let mut stream = TcpStream::connect_timeout(&address, timeouts.0)?;
    stream.set_read_timeout(Some(timeouts.1))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())?;
    let mut reply = String::new();
    stream.read_to_string(&mut reply)?;
    let parse = || Some((reply.split(' ').nth(1)?.parse().ok()?, reply.split_once("\r\n\r\n")?.1.to_owned()));
    parse().ok_or_else(|| io::Error::other(format!("not an HTTP reply: {reply:?}")))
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
