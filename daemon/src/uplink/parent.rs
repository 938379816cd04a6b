//! `uplink.proxy`: an HTTP proxy that is the only way out.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::dial::dial;
use crate::config::ParentProxy;
use crate::failure::Failure;

const MAX_REPLY_HEAD: usize = 16 * 1024;

pub(super) async fn connect(proxy: &ParentProxy) -> Result<TcpStream, Failure> {
    let cause = |failure: Failure| Failure::Unreachable {
        host: "through uplink.proxy".into(),
        cause: failure.to_string(),
    };
    dial(&proxy.host, proxy.port, |_| true).await.map_err(cause)
}

/// `via` lets a proxy that leads back here be noticed.
pub(super) async fn tunnel(
    proxy: &ParentProxy,
    host: &str,
    port: u16,
    via: &str,
) -> Result<TcpStream, Failure> {
    let mut socket = connect(proxy).await?;
    let credentials = proxy
        .authorization
        .as_ref()
        .map(|value| format!("Proxy-Authorization: {value}\r\n"))
        .unwrap_or_default();
    let request = format!(
        "CONNECT {host}:{port} HTTP/1.1\r\nHost: {host}:{port}\r\nVia: {via}\r\n{credentials}\r\n"
    );
    let exchange = async {
        socket.write_all(request.as_bytes()).await?;
        // Byte by byte, since what follows the head is the origin's.
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_REPLY_HEAD {
            head.push(socket.read_u8().await?);
        }
        Ok::<_, std::io::Error>(
            String::from_utf8_lossy(&head).lines().next().unwrap_or_default().to_owned(),
        )
    };
    let cause = match exchange.await {
        Ok(status) if status.split(' ').nth(1).is_some_and(|code| code.starts_with('2')) => {
            return Ok(socket);
        }
        Ok(status) => format!("uplink.proxy answered {status:?}"),
        Err(error) => format!("uplink.proxy broke off: {error}"),
    };
    Err(Failure::Unreachable { host: format!("{host}:{port}"), cause })
}
