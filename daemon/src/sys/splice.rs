//! Tuning and joining TCP connections.

use std::any::Any;
use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{DESCRIPTORS, MEMORY, clock};

const BUFFER: usize = 32 * 1024;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin + Any {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + Any> Stream for T {}

/// Sends small messages at once, and notices within two minutes that the far end has vanished.
pub(crate) fn tune(stream: &TcpStream) {
    let probes = TcpKeepalive::new()
        .with_time(Duration::from_secs(60))
        .with_interval(Duration::from_secs(10))
        .with_retries(6);
    // Both fail only on a connection that is closed already, which its next use will say.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(stream).set_tcp_keepalive(&probes);
}

/// Passes bytes both ways until both have ended. `meter` is told of each batch, and answers how
/// long to hold it back, or with an error that ends the connection.
pub(crate) async fn splice(
    a: impl AsyncRead + AsyncWrite,
    b: impl Stream,
    meter: impl Fn(usize) -> io::Result<Duration>,
) -> io::Result<()> {
    let _leases = (MEMORY.take(2 * BUFFER), DESCRIPTORS.take(1));
    let ((from_a, to_a), (from_b, to_b)) = (tokio::io::split(a), tokio::io::split(b));
    tokio::try_join!(one_way(from_a, to_b, &meter), one_way(from_b, to_a, &meter)).map(drop)
}

async fn one_way(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    meter: &impl Fn(usize) -> io::Result<Duration>,
) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER];
    loop {
        let count = from.read(&mut buffer).await?;
        if count == 0 {
            return to.shutdown().await;
        }
        clock::pause(meter(count)?).await;
        to.write_all(&buffer[..count]).await?;
        to.flush().await?;
    }
}
