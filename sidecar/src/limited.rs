//! A gRPC or HTTP connection that counts against the member's limit, as Redis connections do.

use std::{
    io,
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use crate::driver::Driver;

pub struct Limited(TcpStream, Arc<Driver>);

impl Limited {
    /// `None`, which closes it, beyond the limit.
    pub fn admit(stream: TcpStream, driver: &Arc<Driver>) -> Option<Self> {
        let admit = |open: usize| Some(open + 1).filter(|&open| open <= driver.memory.max_connections());
        driver.memory.connections.try_update(Relaxed, Relaxed, admit).ok().map(|_| Self(stream, driver.clone()))
    }
}

impl Drop for Limited {
    fn drop(&mut self) {
        self.1.memory.connections.fetch_sub(1, Relaxed);
    }
}

impl tonic::transport::server::Connected for Limited {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for Limited {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Limited {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
