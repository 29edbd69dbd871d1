//! A client's connection, which counts against the member's limit and takes little of the kernel's memory.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use crate::core::Core;

/// The container is charged for its sockets' buffers, which the kernel would let grow to megabytes each. It doubles the
/// size of the first, and may pass the second by one packet.
const RECEIVE_BUFFER: usize = 64 << 10;
const MAX_UNSENT: u32 = 16 << 10;
/// What the socket of a client that does not read may take.
pub const STALLED_SOCKET: usize = 2 * RECEIVE_BUFFER + MAX_UNSENT as usize + (64 << 10);

pub struct Limited {
    pub stream: TcpStream,
    core: Arc<Core>,
}

impl Limited {
    /// Gives the stream back if the member has too many.
    pub fn admit(stream: TcpStream, core: &Arc<Core>) -> Result<Self, TcpStream> {
        if !core.memory.admit_connection() {
            return Err(stream);
        }
        let socket = SockRef::from(&stream);
        _ = socket.set_tcp_nodelay(true);
        _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
        #[cfg(target_os = "linux")]
        let _ = socket.set_tcp_notsent_lowat(MAX_UNSENT);
        Ok(Self { stream, core: core.clone() })
    }
}

impl Drop for Limited {
    fn drop(&mut self) {
        self.core.memory.forget_connection();
    }
}

impl tonic::transport::server::Connected for Limited {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for Limited {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Limited {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
