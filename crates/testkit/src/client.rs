//! HTTP as it is on the wire, since a client library would hide or refuse what these tests are about.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

#[derive(Debug, PartialEq)]
pub struct Reply {
    pub status: u16,
    /// By lower-case name, without `date`.
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

pub fn connect(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream
}

/// `line` is a method and a path, and each header is `Name: value`.
#[track_caller]
pub fn request(address: SocketAddr, line: &str, headers: &[&str]) -> Reply {
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let mut stream = connect(address);
    let head = format!("{line} HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n{headers}\r\n");
    stream.write_all(head.as_bytes()).unwrap();
    read_reply(stream)
}

/// Reads until the server closes the connection.
#[track_caller]
pub fn read_reply(mut stream: TcpStream) -> Reply {
    let mut bytes = Vec::new();
    // A server that stops reading a request resets the connection after its reply.
    let end = stream.read_to_end(&mut bytes);
    let text = String::from_utf8(bytes).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap_or_else(|| panic!("no reply: {text:?}, {end:?}"));
    let headers = head.lines().filter_map(|line| line.split_once(": "));
    let headers = headers.map(|(name, value)| (name.to_lowercase(), value.into())).filter(|(name, _)| name != "date");
    Reply { status: head.split(' ').nth(1).unwrap().parse().unwrap(), headers: headers.collect(), body: body.into() }
}
