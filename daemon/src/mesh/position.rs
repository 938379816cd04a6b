//! Where this node stands: by gpsd while that has a fix, and else by the configuration.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::{Event, Position};
use serde::Deserialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tracing::debug;

use super::MeshHandle;

const PORT: u16 = 2947;
const MAX_LINE: u64 = 64 * 1024;
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(2);
/// A receiver reports about once a second.
const SILENCE: Duration = Duration::from_secs(30);

/// Tells the core each new position, for as long as the daemon runs.
pub(crate) async fn follow(mesh: Arc<MeshHandle>) {
    let mut reloads = mesh.config.watch();
    loop {
        let config = mesh.config.get();
        let tell =
            |fix: Option<Position>| mesh.tell(Event::Position(fix.or(config.region.position)));
        tell(None);
        let listen = async {
            while let Some(address) = &config.region.gpsd {
                let Err(error) = watch(address, &tell).await;
                debug!("no position from gpsd at {address}: {error}");
                tell(None);
                tokio::time::sleep(TRY_AGAIN_AFTER).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            () = listen => {}
            _ = reloads.changed() => {}
        }
    }
}

async fn watch(
    address: &str,
    tell: &(impl Fn(Option<Position>) + Sync),
) -> io::Result<std::convert::Infallible> {
    let has_port = address
        .rsplit_once(':')
        .is_some_and(|(host, _)| !host.contains(':') || host.ends_with(']'));
    let socket = if has_port {
        TcpStream::connect(address).await
    } else {
        TcpStream::connect((address, PORT)).await
    };
    let (mut gpsd, mut line) = (BufReader::new(socket?), Vec::new());
    gpsd.write_all(b"?WATCH={\"enable\":true,\"json\":true};\n").await?;
    loop {
        line.clear();
        if timeout(SILENCE, (&mut gpsd).take(MAX_LINE).read_until(b'\n', &mut line)).await?? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        fix_in(&line).map(tell);
    }
}

/// `None` for a line that says nothing of the position, and `Some(None)` where there is no fix.
fn fix_in(line: &[u8]) -> Option<Option<Position>> {
    #[derive(Deserialize)]
    struct Report {
        class: String,
        mode: Option<u8>,
        lat: Option<f64>,
        lon: Option<f64>,
    }
    let report =
        serde_json::from_slice::<Report>(line).ok().filter(|report| report.class == "TPV")?;
    match (report.mode, report.lat.zip(report.lon)) {
        (Some(2..), fix) => fix.map(|(north, east)| Position::new(north, east)),
        _ => Some(None),
    }
}
