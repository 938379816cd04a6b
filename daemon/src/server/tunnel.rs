//! `CONNECT`.

use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;

use super::{ClientConnection, Server};
use crate::cache::buffers;
use crate::metrics::Counter;
use crate::sys::splice;
use crate::types::{Answered, CacheStatus, Client, Failure, Miss, body, target};

pub(super) async fn connect(
    server: &Server,
    request: Request<Incoming>,
    client: Client,
    connection: &ClientConnection,
) -> Result<Answered, Failure> {
    let (host, Some(port)) = target::host_and_port(request.uri())? else {
        let problem = "CONNECT needs a host and a port, such as example.org:443";
        return Err(Failure::bad_request(problem));
    };
    let _reserved = buffers::for_request().await?;
    let origin = server.uplink.tunnel(&host, port, client).await?;
    let (mesh, stats) = (server.mesh.clone(), server.stats.clone());
    *connection.tunnel.lock() = Some(Box::pin(async move {
        let meter = |bytes| {
            stats.add(Counter::Tunnelled, bytes);
            mesh.line.used_by_people();
            Ok(Duration::ZERO)
        };
        if let Ok(client) = hyper::upgrade::on(request).await {
            // Either end may reset, and there is nobody else to tell.
            let _ = splice(TokioIo::new(client), origin, meter).await;
        }
    }));
    Ok((Response::new(body::full("")), CacheStatus::origin(Miss::Method)))
}
