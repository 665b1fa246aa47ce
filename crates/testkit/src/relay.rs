//! A piece of network between a client and a server of the test's own, which can be cut. It passes bytes on unread.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::spawn;

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    is_cut: bool,
    streams: Vec<TcpStream>,
    /// How many more replies get through before one is lost.
    replies_left: Option<usize>,
    has_lost_reply: bool,
}

impl Relay {
    /// `server` is an address on this machine, with or without a scheme.
    pub fn to(server: &str) -> Self {
        let server: SocketAddr = server.rsplit('/').next().unwrap().parse().unwrap();
        let (listener, state) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<State>>::default());
        let relay = Self { address: listener.local_addr().unwrap(), state: state.clone() };
        spawn(move || {
            for client in listener.incoming().flatten() {
                let mut locked = state.lock().unwrap();
                let Some(server) = (!locked.is_cut).then(|| TcpStream::connect(server).ok()).flatten() else {
                    continue;
                };
                for (from, to, is_reply) in [(&client, &server, false), (&server, &client, true)] {
                    let ([from, to], state) = ([from, to].map(|it| it.try_clone().unwrap()), state.clone());
                    to.set_nodelay(true).unwrap();
                    spawn(move || copy(from, to, is_reply.then_some(&*state)));
                }
                locked.streams.push(client);
            }
        });
        relay
    }

    /// Breaks every connection, and takes no new one until [`Self::heal`].
    pub fn cut(&self) {
        let mut state = self.state.lock().unwrap();
        state.is_cut = true;
        state.streams.drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }

    pub fn heal(&self) {
        let mut state = self.state.lock().unwrap();
        (state.is_cut, state.replies_left, state.has_lost_reply) = (false, None, false);
    }

    /// Lets this many replies through, and none after them. The requests still take effect.
    pub fn lose_replies_after(&self, count: usize) {
        self.state.lock().unwrap().replies_left = Some(count);
    }

    pub fn has_lost_reply(&self) -> bool {
        self.state.lock().unwrap().has_lost_reply
    }
}

fn copy(mut from: TcpStream, mut to: TcpStream, replies: Option<&Mutex<State>>) {
    let mut buffer = vec![0; 64 * 1024];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if let Some(mut state) = replies.map(|state| state.lock().unwrap()) {
            state.has_lost_reply |= state.replies_left == Some(0);
            state.replies_left = state.replies_left.map(|left| left.saturating_sub(1));
            if state.has_lost_reply {
                continue;
            }
        }
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
