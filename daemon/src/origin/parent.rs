//! `uplink.proxy`: an HTTP proxy that is the only way out.

use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::DnsCache;
use super::dial::dial;
use crate::config::ParentProxy;
use crate::types::Failure;

const MAX_REPLY_HEAD: usize = 16 * 1024;

pub(super) async fn connect(
    names: &Arc<DnsCache>,
    proxy: &ParentProxy,
) -> Result<TcpStream, Failure> {
    let cause = |failure: Failure| Failure::Unreachable {
        host: "through uplink.proxy".into(),
        cause: failure.to_string(),
    };
    Ok(dial(names, &proxy.host, proxy.port, |_| true).await.map_err(cause)?.0)
}

/// `via` lets a proxy that leads back here be noticed.
pub(super) async fn tunnel(
    names: &Arc<DnsCache>,
    proxy: &ParentProxy,
    host: &str,
    port: u16,
    via: &str,
) -> Result<TcpStream, Failure> {
    let mut socket = connect(names, proxy).await?;
    let field = |value| format!("Proxy-Authorization: {value}\r\n");
    let credentials = proxy.authorization.as_ref().map(field).unwrap_or_default();
    let request = format!(
        "CONNECT {host}:{port} HTTP/1.1\r\nHost: {host}:{port}\r\nVia: {via}\r\n{credentials}\r\n"
    );
    let exchange = async {
        socket.write_all(request.as_bytes()).await?;
        // The head is read byte by byte, since what follows the head is the origin's.
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_REPLY_HEAD {
            head.push(socket.read_u8().await?);
        }
        let head = String::from_utf8_lossy(&head);
        Ok::<_, std::io::Error>(head.lines().next().unwrap_or_default().to_owned())
    };
    let class = |status: &str| status.split(' ').nth(1).and_then(|code| code.chars().next());
    let (host, answer) = (format!("{host}:{port}"), exchange.await);
    let cause = match &answer {
        Ok(status) => format!("uplink.proxy answered {status:?}"),
        Err(error) => format!("uplink.proxy broke off: {error}"),
    };
    match answer.as_deref().ok().and_then(class) {
        Some('2') => Ok(socket),
        Some('4') => Err(Failure::NotCarried { host, cause }),
        _ => Err(Failure::Unreachable { host, cause }),
    }
}
