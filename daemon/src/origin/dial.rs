//! A TCP connection to a host, over this node's own uplink.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;

use super::DnsCache;
use super::names::Lookup;
use crate::sys::{DESCRIPTORS, splice};
use crate::types::Failure;

/// How long one address has before the next is tried beside it (RFC 8305 §5).
const STAGGER: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;

/// Returns a connection and how long its handshake took. Only `allowed` addresses are tried.
pub(super) async fn dial(
    names: &Arc<DnsCache>,
    host: &str,
    port: u16,
    allowed: impl Fn(SocketAddr) -> bool,
) -> Result<(TcpStream, Duration), Failure> {
    let (mut untried, mut known) = (VecDeque::new(), Vec::new());
    let mut add = |untried: &mut VecDeque<_>, found: &[IpAddr]| {
        let found = found.iter().map(|&ip| SocketAddr::new(ip, port));
        let new = alternate_families(found.filter(|it| allowed(*it) && !known.contains(it)));
        known.extend(&new);
        untried.extend(new.into_iter().take(MAX_ADDRESSES));
    };
    // Old addresses are tried while the name is looked up again.
    let Lookup { remembered, fresh } = names.look_up(host);
    let (mut is_looking, mut fresh) = (fresh.is_some(), pin!(OptionFuture::from(fresh)));
    add(&mut untried, &remembered);
    let (mut attempts, mut failure) = (FuturesUnordered::new(), None);
    loop {
        attempts.extend(untried.pop_front().map(|address| async move {
            let (began, _descriptor) = (Instant::now(), DESCRIPTORS.take(1));
            TcpStream::connect(address).await.map(|stream| (stream, address, began.elapsed()))
        }));
        if attempts.is_empty() && !is_looking {
            names.expire(host);
            return Err(failure.unwrap_or_else(|| Failure::Forbidden(host.to_owned())));
        }
        tokio::select! {
            Some(attempt) = attempts.next() => match attempt {
                Ok((stream, address, took)) => {
                    splice::tune(&stream);
                    names.prefer(host, address.ip());
                    return Ok((stream, took));
                }
                // A refusal shows that the host was reached, which says more than any other error.
                Err(_) if matches!(failure, Some(Failure::Refused(_))) => {}
                Err(error) => failure = Some(explain(host, port, &error)),
            },
            Some(answer) = &mut fresh, if is_looking => {
                is_looking = false;
                match answer {
                    Ok(found) => add(&mut untried, &found),
                    Err(cause) => _ = failure.get_or_insert(Failure::NoAddress { host: host.to_owned(), cause }),
                }
            }
            () = tokio::time::sleep(STAGGER), if !untried.is_empty() => {}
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
