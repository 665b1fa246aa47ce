//! Answers one client. Errors that a client causes are not logged, because anyone could fill the log with them.
//!
//! hyper keeps at least 16 KiB of buffers for a connection, and never shrinks them, which is too much for ten thousand. So
//! whenever it only waits for a request, it is taken apart, and just the bytes that it could not yet parse are kept.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    pin::Pin,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    task::{Context, Poll},
};

use futures::{FutureExt, TryFutureExt};
use http::{HeaderValue, Request, header::CONNECTION};
use hyper::{
    body::{Body, Bytes, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;

use super::{
    Routes,
    activity::{ConnectionState, Dismissal, RequestPhase},
    crowd::Seat,
    socket::Socket,
};

/// The limit on the request line and the headers together. It is above that of nginx and Envoy, which may pass all of a
/// request's headers on.
const MAX_HEAD_BYTES: usize = 64 * 1024;
/// How much of a reply rustls may keep for a client that does not read.
const MAX_UNSENT_TLS_BYTES: usize = 16 * 1024;
/// The least that hyper's buffers and those unsent bytes take.
const REPLYING_BYTES: usize = 16 * 1024 + MAX_UNSENT_TLS_BYTES;
/// The size of rustls's read buffer while it is empty.
const TLS_BUFFER_BYTES: usize = 4096;

pub async fn serve_plain(stream: TcpStream, seat: Seat, routes: Routes) {
    answer(Socket { stream, seat: &seat }, &seat, &routes, |_| 0).await;
}

pub async fn serve_tls(stream: TcpStream, acceptor: TlsAcceptor, seat: Seat, routes: Routes) {
    // rustls keeps the start of a record or a handshake message in a buffer that grows by doubling.
    let buffered = |state: &ConnectionState| 2 * (state.received + state.buffer_space.saturating_sub(TLS_BUFFER_BYTES));
    let stream = {
        let socket = Socket { stream, seat: &seat };
        let handshake = acceptor.accept_with(socket, |tls| tls.set_buffer_limit(Some(MAX_UNSENT_TLS_BYTES)));
        let mut handshake = Box::new(handshake.map_ok(Box::new));
        let finished = poll_fn(|cx| {
            seat.activity.task.register(cx.waker());
            let finished = handshake.poll_unpin(cx);
            let mut state = seat.activity.state.lock();
            if finished.is_ready() {
                state.received = 0;
                state.advance(RequestPhase::Opened);
            }
            let held = buffered(&state);
            seat.hold(&mut state, held);
            finished
        });
        let Ok(stream) = finished.await else { return };
        stream
    };
    answer(stream, &seat, &routes, buffered).await;
}

/// Answers requests until the connection closes. `buffered` tells how much memory `stream` holds for unread bytes.
async fn answer(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    seat: &Seat,
    routes: &Routes,
    buffered: impl Fn(&ConnectionState) -> usize,
) {
    let progress = Progress::default();
    let service = service_fn(|request: Request<Incoming>| {
        progress.has_had_request.store(true, Relaxed);
        let mut state = seat.activity.state.lock();
        state.received = 0;
        // No route reads a body. If the connection went on, what is left of one could be taken for a request.
        let has_body = !request.body().is_end_stream();
        let is_last = has_body || state.dismissal == Some(Dismissal::Busy) || seat.crowd.is_stopping.load(Relaxed);
        drop(state);
        progress.is_closing.fetch_or(is_last, Relaxed);
        routes.clone().oneshot(request).map_ok(move |mut response| {
            if is_last {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            response
        })
    });
    let mut waiting = Some(Resumed { unparsed: Bytes::new(), stream: &mut stream, progress: &progress });
    let mut replying = None;
    poll_fn(|cx| {
        seat.activity.task.register(cx.waker());
        let mut connection = replying.take().unwrap_or_else(|| {
            let stream = waiting.take().expect("a connection that is not replying is waiting");
            Box::new(http().serve_connection(TokioIo::new(stream), &service))
        });
        if connection.poll_unpin(cx).is_ready() {
            return Poll::Ready(());
        }
        let mut state = seat.activity.state.lock();
        let held = if progress.awaits_request() {
            let parts = connection.into_parts();
            let stream = waiting.insert(parts.io.into_inner());
            // This is a copy, since a slice would keep all of hyper's buffer.
            stream.unparsed = Bytes::copy_from_slice(&parts.read_buf);
            progress.read.store(0, Relaxed);
            state.phase = match (stream.unparsed.len() + state.received, progress.has_had_request.load(Relaxed)) {
                (0, true) => RequestPhase::Idle,
                (0, false) => RequestPhase::Opened,
                _ => RequestPhase::InRequest,
            };
            stream.unparsed.len().max(buffered(&state))
        } else {
            replying = Some(connection);
            REPLYING_BYTES + 2 * progress.read.load(Relaxed).min(MAX_HEAD_BYTES)
        };
        seat.hold(&mut state, held);
        Poll::Pending
    })
    .await;
}

fn http() -> http1::Builder {
    let mut http = http1::Builder::new();
    // With `half_close`, hyper reads nothing but the body between a request and its reply. `Progress` relies on that.
    http.header_read_timeout(None).max_header_size(MAX_HEAD_BYTES).max_buf_size(MAX_HEAD_BYTES + 8192).half_close(true);
    http
}

/// What hyper has done with the stream.
#[derive(Default)]
struct Progress {
    has_had_request: AtomicBool,
    /// It has had its last request, so whatever it still reads is a body.
    is_closing: AtomicBool,
    is_read_blocked: AtomicBool,
    is_unflushed: AtomicBool,
    /// The bytes that it has read since it was last put together.
    read: AtomicUsize,
}

impl Progress {
    fn awaits_request(&self) -> bool {
        self.is_read_blocked.load(Relaxed) && !self.is_unflushed.load(Relaxed) && !self.is_closing.load(Relaxed)
    }
}

/// The stream as hyper sees it: the bytes that it left unparsed come first.
struct Resumed<'a, S> {
    unparsed: Bytes,
    stream: &'a mut S,
    progress: &'a Progress,
}

impl<S: AsyncRead + Unpin> AsyncRead for Resumed<'_, S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let space = buffer.remaining();
        let read = if self.unparsed.is_empty() {
            Pin::new(&mut *self.stream).poll_read(cx, buffer)
        } else {
            let length = space.min(self.unparsed.len());
            buffer.put_slice(&self.unparsed.split_to(length));
            Poll::Ready(Ok(()))
        };
        self.progress.is_read_blocked.store(read.is_pending(), Relaxed);
        self.progress.read.fetch_add(space - buffer.remaining(), Relaxed);
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Resumed<'_, S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.progress.is_unflushed.store(true, Relaxed);
        Pin::new(&mut *self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut *self.stream).poll_flush(cx);
        self.progress.is_unflushed.store(flushed.is_pending(), Relaxed);
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.progress.is_closing.store(true, Relaxed);
        Pin::new(&mut *self.stream).poll_shutdown(cx)
    }
}
