//! A client's TCP stream, which records the client's progress and fails once the connection has been dismissed.
//!
//! It fails only where it would have had to wait for the client. So the server's own delays never cost a request.

use std::{
    io::{self, ErrorKind, IoSlice},
    mem::MaybeUninit,
    pin::Pin,
    task::{Context, Poll},
};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use super::{
    activity::{Dismissal, RequestPhase},
    crowd::Seat,
};

pub struct Socket<'a> {
    pub stream: TcpStream,
    pub seat: &'a Seat,
}

impl Socket<'_> {
    /// Asks the kernel, because a busy runtime can be seconds behind in learning that a socket is readable.
    fn has_unread_bytes(&self) -> bool {
        SockRef::from(&self.stream).peek(&mut [MaybeUninit::uninit()]).is_ok()
    }

    fn record_write(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        let mut state = self.seat.activity.state.lock();
        match (&written, state.dismissal) {
            (Poll::Ready(Ok(_)), _) => state.advance(RequestPhase::InRequest),
            (Poll::Pending, Some(dismissal)) if dismissal != Dismissal::Busy => return dismissed(),
            _ => {}
        }
        written
    }
}

fn dismissed<T>() -> Poll<io::Result<T>> {
    Poll::Ready(Err(ErrorKind::TimedOut.into()))
}

impl AsyncRead for Socket<'_> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (seat, space) = (self.seat, buffer.remaining());
        let read = if seat.crowd.is_short_of_memory() {
            // This lasts only until the connections that were dismissed for their size have had their turn to close.
            cx.waker().wake_by_ref();
            Poll::Pending
        } else {
            Pin::new(&mut self.stream).poll_read(cx, buffer)
        };
        let mut state = seat.activity.state.lock();
        match (&read, state.dismissal) {
            (Poll::Ready(_), _) => {
                state.received += space - buffer.remaining();
                if state.phase != RequestPhase::InRequest {
                    state.advance(RequestPhase::InRequest);
                }
            }
            (Poll::Pending, Some(Dismissal::Large)) => return dismissed(),
            (Poll::Pending, Some(Dismissal::Timeout | Dismissal::Idle | Dismissal::Slow))
                if !self.has_unread_bytes() =>
            {
                return dismissed();
            }
            (Poll::Pending, _) => state.buffer_space = space,
        }
        read
    }
}

impl AsyncWrite for Socket<'_> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.record_write(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.record_write(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
