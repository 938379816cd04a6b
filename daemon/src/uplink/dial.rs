//! A TCP connection to a host, over this node's own uplink.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;

use crate::failure::Failure;
use crate::splice;

/// How long one address has before the next is tried beside it (RFC 8305 §5).
const STAGGER: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;

/// The name is looked up once, so the address that is checked is the address that is used.
pub(super) async fn dial(
    host: &str,
    port: u16,
    allowed: impl Fn(SocketAddr) -> bool,
) -> Result<TcpStream, Failure> {
    let found = tokio::net::lookup_host((host.trim_matches(['[', ']']), port)).await;
    let found = found
        .map_err(|error| Failure::NoAddress { host: host.to_owned(), cause: error.to_string() })?;
    let mut untried = alternate_families(found.filter(|&address| allowed(address)))
        .into_iter()
        .take(MAX_ADDRESSES);
    let mut attempts = FuturesUnordered::new();
    let mut failure = Failure::Forbidden(host.to_owned());
    loop {
        attempts.extend(untried.next().map(TcpStream::connect));
        match tokio::time::timeout(STAGGER, attempts.next()).await {
            Ok(Some(Ok(stream))) => {
                splice::tune(&stream);
                return Ok(stream);
            }
            // A refusal shows that the host was reached, which says more than any other error.
            Ok(Some(Err(error))) if !matches!(failure, Failure::Refused(_)) => {
                failure = explain(host, port, &error)
            }
            Ok(None) => return Err(failure),
            Ok(Some(Err(_))) | Err(_) => {}
        }
    }
}

fn alternate_families(addresses: impl Iterator<Item = SocketAddr>) -> Vec<SocketAddr> {
    let mut seen = [0, 0];
    let rank = |address: SocketAddr| {
        seen[usize::from(address.is_ipv6())] += 1;
        (seen[usize::from(address.is_ipv6())], address)
    };
    let mut ranked: Vec<_> = addresses.map(rank).collect();
    ranked.sort_by_key(|&(rank, _)| rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

fn explain(host: &str, port: u16, error: &io::Error) -> Failure {
    let host = format!("{host}:{port}");
    match error.kind() {
        io::ErrorKind::ConnectionRefused => Failure::Refused(host),
        io::ErrorKind::TimedOut => Failure::Timeout(host),
        _ => Failure::Unreachable { host, cause: error.to_string() },
    }
}
