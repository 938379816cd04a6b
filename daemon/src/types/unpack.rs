//! Undoing compression, within the memory budget.

use std::io;
use std::pin::Pin;

#[cfg(feature = "rare-packings")]
use async_compression::tokio::bufread::{BzDecoder, Lz4Decoder};
use async_compression::tokio::bufread::{GzipDecoder, XzDecoder, ZlibDecoder, ZstdDecoder};
use async_compression::zstd::DParameter;
use bytes::Bytes;
use coopcache_proto::registry::Packing;
use futures_util::{TryStreamExt, stream};
use http_body_util::BodyExt;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_util::io::StreamReader;

use super::{Body, Failure, body};
use crate::sys::{Lease, MEMORY};

const BLOCK: usize = 32 * 1024;

pub(crate) struct Unpacker {
    reader: Pin<Box<dyn AsyncRead + Send>>,
    _memory: Lease,
}

impl Unpacker {
    /// `start` is the body's, and tells how much memory is needed.
    pub(crate) async fn new(
        body: Body,
        packing: Option<Packing>,
        start: &[u8],
    ) -> Result<Self, Failure> {
        let needed = packing.map_or(0, |packing| packing.memory(start));
        let _memory = MEMORY.draw(needed + 3 * BLOCK).await?;
        let packed = StreamReader::new(body.into_data_stream().map_err(io::Error::other));
        // Parallel compressors write several streams in a row.
        macro_rules! of_all_streams {
            ($decoder:expr) => {{
                let mut decoder = $decoder;
                decoder.multiple_members(true);
                Box::pin(decoder)
            }};
        }
        let reader: Pin<Box<dyn AsyncRead + Send>> = match packing {
            None => Box::pin(packed),
            Some(Packing::Gzip) => of_all_streams!(GzipDecoder::new(packed)),
            Some(Packing::Zlib) => Box::pin(ZlibDecoder::new(packed)),
            Some(Packing::Xz) => Box::pin(XzDecoder::with_mem_limit(packed, needed as u64)),
            #[cfg(feature = "rare-packings")]
            Some(Packing::Bzip2) => of_all_streams!(BzDecoder::new(packed)),
            #[cfg(feature = "rare-packings")]
            Some(Packing::Lz4) => of_all_streams!(Lz4Decoder::new(packed)),
            #[cfg(not(feature = "rare-packings"))]
            Some(Packing::Bzip2 | Packing::Lz4) => {
                return Err(Failure::Upstream("this build cannot unpack bzip2 or lz4".into()));
            }
            Some(Packing::Zstd) => of_all_streams!(ZstdDecoder::with_params(
                packed,
                &[DParameter::window_log_max(needed.ilog2())]
            )),
        };
        Ok(Self { reader, _memory })
    }

    /// An empty block is the end.
    pub(crate) async fn block(&mut self) -> Result<Vec<u8>, Failure> {
        // Unpacking never waits, and would otherwise keep a thread from other clients.
        tokio::task::consume_budget().await;
        let mut block = Vec::with_capacity(BLOCK);
        let unreadable = |error| Failure::Upstream(format!("it cannot be unpacked: {error}"));
        self.reader
            .read_buf(&mut block)
            .await
            .map_err(|error| error.downcast().unwrap_or_else(unreadable))?;
        Ok(block)
    }

    pub(crate) fn into_body(self) -> Body {
        body::stream(stream::try_unfold(self, |mut unpacker| async {
            let block = unpacker.block().await?;
            Ok((!block.is_empty()).then(|| (Bytes::from(block), unpacker)))
        }))
    }
}
