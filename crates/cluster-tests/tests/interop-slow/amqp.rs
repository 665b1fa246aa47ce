//! Just enough of AMQP 0-9-1 to log in.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use testkit::verifiers::Answer;

// Each method of the class `connection` starts with the number of the class and its own.
const START: [u8; 4] = [0, 10, 0, 10];
const START_OK: [u8; 4] = [0, 10, 0, 11];
const TUNE: [u8; 4] = [0, 10, 0, 30];
const CLOSE: [u8; 4] = [0, 10, 0, 50];

const ACCESS_REFUSED: [u8; 2] = 403_u16.to_be_bytes();
/// The start of a frame that holds a method, on channel 0.
const FRAME_START: [u8; 3] = [1, 0, 0];
const FRAME_END: u8 = 0xCE;

/// Logs in with an empty user name and this password, and hangs up as soon as the server has judged them.
pub fn log_in(address: SocketAddr, password: &str) -> Result<Answer> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    stream.write_all(b"AMQP\x00\x00\x09\x01")?;
    ensure!(read_method(&mut stream)?.starts_with(&START), "the server did not start the handshake");

    // Without this capability, the server would refuse a login by hanging up, as it does after a crash.
    let capabilities = [short("authentication_failure_close"), b"t\x01".to_vec()].concat();
    let properties = [short("capabilities"), b"F".to_vec(), long(&capabilities)].concat();
    let credentials = format!("\0\0{password}");
    let method = [START_OK.to_vec(), long(&properties), short("PLAIN"), long(credentials.as_bytes()), short("en_US")];
    stream.write_all(&[FRAME_START.to_vec(), long(&method.concat()), vec![FRAME_END]].concat())?;

    let reply = read_method(&mut stream)?;
    match reply.split_first_chunk() {
        Some((&TUNE, _)) => Ok(Answer::Accepted),
        Some((&CLOSE, reason)) if reason.starts_with(&ACCESS_REFUSED) => {
            Ok(Answer::Refused(reason.escape_ascii().to_string()))
        }
        _ => bail!("an unexpected reply: {}", reply.escape_ascii()),
    }
}

fn read_method(stream: &mut TcpStream) -> Result<Vec<u8>> {
    let (mut start, mut length) = ([0; 3], [0; 4]);
    stream.read_exact(&mut start)?;
    ensure!(start == FRAME_START, "an unexpected frame: {start:?}");
    stream.read_exact(&mut length)?;
    let mut method = vec![0; u32::from_be_bytes(length) as usize + 1];
    stream.read_exact(&mut method)?;
    ensure!(method.pop() == Some(FRAME_END), "a frame has no end");
    Ok(method)
}

/// Text after its length in one byte.
fn short(text: &str) -> Vec<u8> {
    [&[text.len() as u8], text.as_bytes()].concat()
}

/// Bytes after their length in four bytes.
fn long(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}
