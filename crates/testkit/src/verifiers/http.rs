//! Plain HTTP requests with headers and a body.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::Answer;

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    pub body: String,
}

impl Reply {
    /// What this reply says of a token, from a program that refuses tokens with the status `refusal`.
    pub fn answer(self, refusal: u16) -> Result<Answer> {
        match self.status {
            200 => Ok(Answer::Accepted),
            status if status == refusal => Ok(Answer::Refused(format!("{}\n{}", self.head, self.body))),
            _ => bail!("an unexpected reply: {self:?}"),
        }
    }
}

/// Sends a request such as `GET /path`. It uses HTTP/1.0, so that the reply's body is all that follows its headers.
pub fn request(address: SocketAddr, line: &str, bearer: Option<&str>, body: &str) -> Result<Reply> {
    let authorization = bearer.map(|token| format!("Authorization: Bearer {token}\r\n")).unwrap_or_default();
    request_with(address, line, &authorization, body)
}

/// The same with any `headers`, each of which ends its line.
pub fn request_with(address: SocketAddr, line: &str, headers: &str, body: &str) -> Result<Reply> {
    let headers = format!("Host: {address}\r\n{headers}Content-Length: {}\r\n", body.len());
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    stream.write_all(format!("{line} HTTP/1.0\r\n{headers}\r\n{body}").as_bytes())?;

    let mut text = String::new();
    stream.read_to_string(&mut text)?;
    let (head, body) = text.split_once("\r\n\r\n").with_context(|| format!("not an HTTP reply: {text:?}"))?;
    let status = head.split(' ').nth(1).context("the reply has no status")?.parse()?;
    Ok(Reply { status, head: head.into(), body: body.into() })
}
