//! A byte stream under Noise: frames of a 16-bit length and that many encrypted bytes. An empty
//! frame ends the stream, so that a cut connection cannot pass for a finished one.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use coopcache_proto::MeshKey;
use snow::TransportState;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;

use crate::sys::{DESCRIPTORS, Lease, MEMORY};

const PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
const PROLOGUE: &[u8] = b"coopcache 1 transfer";
/// An ephemeral key, and the tag of an empty payload.
const HANDSHAKE_MESSAGE: usize = 48;
const TAG: usize = 16;
/// The most plain text in a frame that we send. A reader sees none of a frame until it has all.
pub(crate) const PIECE: usize = 16 * 1024;

pub(super) struct Secure {
    socket: TcpStream,
    noise: TransportState,
    received: BytesMut,
    decrypted: BytesMut,
    unsent: BytesMut,
    read_ended: bool,
    write_ended: bool,
    _leases: [Lease; 2],
}

fn invalid(error: snow::Error) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error.to_string())
}

impl Secure {
    /// Returns the stream, the handshake's hash, which only the two ends have in common, and the key.
    /// An initiator uses the first of `keys`, and a responder whichever the initiator has used.
    pub(super) async fn handshake(
        mut socket: TcpStream,
        keys: &[MeshKey],
        initiator: bool,
    ) -> io::Result<(Self, Vec<u8>, &MeshKey)> {
        let mut message = [0; HANDSHAKE_MESSAGE];
        if !initiator {
            socket.read_exact(&mut message).await?;
        }
        let start = |key: &MeshKey| {
            let secret = key.transfer_key();
            let builder =
                snow::Builder::new(PATTERN.parse()?).psk(0, &secret)?.prologue(PROLOGUE)?;
            if initiator {
                return builder.build_initiator();
            }
            let mut noise = builder.build_responder()?;
            noise.read_message(&message, &mut []).map(|_| noise)
        };
        let started = keys.iter().find_map(|key| Some((start(key).ok()?, key)));
        let (mut noise, key) = started.ok_or_else(|| invalid(snow::Error::Decrypt))?;
        while !noise.is_handshake_finished() {
            if noise.is_my_turn() {
                noise.write_message(&[], &mut message).map_err(invalid)?;
                socket.write_all(&message).await?;
            } else {
                socket.read_exact(&mut message).await?;
                noise.read_message(&message, &mut []).map_err(invalid)?;
            }
        }
        let hash = noise.get_handshake_hash().to_vec();
        let noise = noise.into_transport_mode().map_err(invalid)?;
        let [received, decrypted, unsent] = Default::default();
        let (read_ended, write_ended) = (false, false);
        let _leases = [DESCRIPTORS.take(1), MEMORY.take(4 * PIECE)];
        Ok((
            Self { socket, noise, received, decrypted, unsent, read_ended, write_ended, _leases },
            hash,
            key,
        ))
    }

    pub(super) fn socket(&self) -> &TcpStream {
        &self.socket
    }

    /// Buffered bytes are lost, so this may be called only while the other side is waiting for us.
    pub(super) fn into_socket(self) -> TcpStream {
        self.socket
    }

    /// Returns whether a whole frame had been received.
    fn open_frame(&mut self) -> io::Result<bool> {
        let Some((length, rest)) = self.received.split_first_chunk() else { return Ok(false) };
        let Some(frame) = rest.get(..usize::from(u16::from_be_bytes(*length))) else {
            return Ok(false);
        };
        self.decrypted.resize(frame.len(), 0);
        let opened = self.noise.read_message(frame, &mut self.decrypted).map_err(invalid);
        self.decrypted.truncate(*opened.as_ref().unwrap_or(&0));
        self.read_ended = opened? == 0;
        self.received.advance(2 + frame.len());
        Ok(true)
    }

    fn seal_frame(&mut self, plain: &[u8]) -> io::Result<()> {
        self.unsent.extend_from_slice(&((plain.len() + TAG) as u16).to_be_bytes());
        let start = self.unsent.len();
        self.unsent.resize(start + plain.len() + TAG, 0);
        self.noise.write_message(plain, &mut self.unsent[start..]).map(drop).map_err(invalid)
    }
}

impl AsyncRead for Secure {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.decrypted.is_empty() && !this.read_ended {
            if this.open_frame()? {
                continue;
            }
            this.received.reserve(2 * PIECE);
            if ready!(pin!(this.socket.read_buf(&mut this.received)).poll(context))? == 0 {
                let problem = "the peer closed the connection";
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::UnexpectedEof, problem)));
            }
        }
        let count = this.decrypted.len().min(out.remaining());
        out.put_slice(&this.decrypted[..count]);
        this.decrypted.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Secure {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        plain: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.unsent.len() >= PIECE {
            ready!(self.as_mut().poll_flush(context))?;
        }
        let piece = &plain[..plain.len().min(PIECE)];
        if !piece.is_empty() {
            self.seal_frame(piece)?;
        }
        Poll::Ready(Ok(piece.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while !this.unsent.is_empty() {
            let written = ready!(Pin::new(&mut this.socket).poll_write(context, &this.unsent))?;
            this.unsent.advance(written);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !std::mem::replace(&mut self.write_ended, true) {
            self.seal_frame(&[])?;
        }
        self.poll_flush(context)
    }
}
