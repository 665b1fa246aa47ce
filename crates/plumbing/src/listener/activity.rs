//! What one connection is waiting for, and whether it has been told to go.

use std::time::Instant;

use futures::task::AtomicWaker;

use crate::Shared;

#[derive(Clone, Copy, PartialEq)]
pub enum RequestPhase {
    /// The client has yet to begin its first request.
    Opened,
    /// The client is in the middle of a TLS handshake or a request, or has yet to read a reply.
    InRequest,
    /// Every request has been answered.
    Idle,
}

/// Why a connection is told to go.
#[derive(Clone, Copy, PartialEq)]
pub enum Dismissal {
    /// Its time is up, or the server is stopping.
    Timeout,
    Idle,
    Slow,
    /// It is slow, and holds more than its share of memory.
    Large,
    /// It is in use, and so is closed only after a reply that says so.
    Busy,
}

#[derive(Clone, Copy)]
pub struct ConnectionState {
    pub phase: RequestPhase,
    /// Since when it has been the client's turn: the start of the request, or the server's last write. More bytes of
    /// one request do not move this, so a trickle counts as slow.
    pub since: Instant,
    /// The bytes that came from the socket after the last whole request.
    pub received: usize,
    /// The free space in the buffer of whoever last read from the socket in vain.
    pub buffer_space: usize,
    /// The memory that it has been charged for.
    pub held: usize,
    pub dismissal: Option<Dismissal>,
}

impl ConnectionState {
    /// Starts a new turn for the client. It was dismissed for what it did in the last one, so it may now stay.
    pub fn advance(&mut self, phase: RequestPhase) {
        (self.phase, self.since) = (phase, Instant::now());
        self.dismissal.take_if(|dismissal| *dismissal != Dismissal::Busy);
    }
}

pub struct Activity {
    pub opened: Instant,
    pub state: Shared<ConnectionState>,
    /// Woken when the connection is dismissed.
    pub task: AtomicWaker,
}

impl Activity {
    pub fn new() -> Self {
        let opened = Instant::now();
        let state = ConnectionState {
            phase: RequestPhase::Opened,
            since: opened,
            received: 0,
            buffer_space: 0,
            held: 0,
            dismissal: None,
        };
        Self { opened, state: Shared::new(state), task: AtomicWaker::new() }
    }

    /// Tells the connection to go, unless it has moved on from the state in which it was `seen`.
    pub fn dismiss(&self, seen: &ConnectionState, dismissal: Dismissal) {
        let mut state = self.state.lock();
        if dismissal == Dismissal::Busy {
            state.dismissal = Some(dismissal);
        } else if state.since == seen.since {
            state.dismissal = Some(dismissal);
            drop(state);
            self.task.wake();
        }
    }
}
