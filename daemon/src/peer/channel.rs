//! Messages to and from one member, whose identity is proved.

use std::io;
use std::time::Duration;

use coopcache_proto::fetch::{LEAST_SILENCE, SourceFault};
use coopcache_proto::transfer::{self, Features, Hello, Refusal, Reply, Request};
use coopcache_proto::{Address, MeshKey, NodeId, Tag, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::PeerError;
use super::noise::Secure;
use crate::ledger::Provision;
use crate::mesh::{MeshHandle, socket_address};
use crate::sys::{Stream, splice};

/// Room for the longest head that is stored, with its URL.
const MAX_MESSAGE: u32 = 96 * 1024;
/// A peer has this long to store what it is told, since a router's flash may sync slowly.
const TIME_TO_STORE: Duration = Duration::from_secs(15);

pub(crate) struct Channel {
    pub peer: NodeId,
    /// The members that the channel runs through, starting at our end.
    pub relays: Vec<NodeId>,
    /// The mesh key that the channel was opened under.
    pub(crate) key: MeshKey,
    /// What the peer has said that it can do.
    pub(crate) features: Features,
    stream: Secure,
}

impl Channel {
    /// The footing on which bytes come over this channel.
    pub(crate) fn provision(&self, is_asked_for: bool) -> Provision {
        let gives_receipts_back = self.features.has(Features::RECEIPTS_BACK);
        Provision {
            provider: self.peer,
            relays: self.relays.clone(),
            is_asked_for,
            gives_receipts_back,
        }
    }

    /// Connects along a route. Each relay is asked for the next, and then passes on bytes that it
    /// cannot read: the last handshake is with `node` itself.
    pub(crate) async fn reach(
        mesh: &MeshHandle,
        node: NodeId,
        route: &[Tag],
    ) -> Result<Self, PeerError> {
        Self::reach_with(mesh, node, route, Features::default()).await
    }

    pub(crate) async fn reach_with(
        mesh: &MeshHandle,
        node: NodeId,
        route: &[Tag],
        features: Features,
    ) -> Result<Self, PeerError> {
        let (&first, further) = route.split_first().ok_or(Refusal::Unreachable)?;
        let key = mesh.mesh_key().ok_or(Refusal::Unreachable)?;
        let keys = [key];
        let greet = |socket| Self::greet(mesh, socket, &keys, Some(features));
        let mut channel = in_time(async { greet(dial(mesh, first).await?).await }).await?;
        let mut relays = Vec::new();
        for &next in further {
            relays.push(channel.peer);
            let extend = async {
                channel.join(&Request::Relay { next }).await?;
                greet(channel.into_socket()).await
            };
            channel = in_time(extend).await?;
        }
        Self { relays, ..channel }.expecting(node)
    }

    /// Connects to a node that is no neighbour, since it has another key. Both have had `key`.
    pub(crate) async fn reach_under(
        mesh: &MeshHandle,
        address: Address,
        key: &MeshKey,
    ) -> Result<Self, PeerError> {
        let greet = |socket| {
            Self::greet(mesh, socket, std::slice::from_ref(key), Some(Features::default()))
        };
        in_time(async { greet(connect(&address).await?).await }).await
    }

    fn expecting(self, node: NodeId) -> Result<Self, PeerError> {
        if self.peer != node {
            return Err(PeerError::Breach("another node answered in its place"));
        }
        Ok(self)
    }

    /// Runs the handshake and proves both identities. Only the initiator passes `features`.
    pub(crate) async fn greet(
        mesh: &MeshHandle,
        socket: TcpStream,
        keys: &[MeshKey],
        features: Option<Features>,
    ) -> Result<Self, PeerError> {
        let (initiator, features) = (
            features.is_some(),
            features.unwrap_or_default().with(Features::RECEIPTS_BACK).with(Features::TRUST),
        );
        let (stream, handshake_hash, key) = Secure::handshake(socket, keys, initiator).await?;
        let peer = mesh.identity.id();
        let mut channel = Self { peer, relays: Vec::new(), key: key.clone(), features, stream };
        let ours = Hello { handshake_hash, initiator };
        channel.send(&(mesh.identity.sign(&ours), features)).await?;
        let (theirs, features) = transfer::decode_greeting(&channel.receive_message().await?)
            .or(Err(PeerError::Breach("its greeting is malformed")))?;
        if theirs.verified() != Some(Hello { initiator: !initiator, ..ours }) {
            return Err(PeerError::Breach("its greeting is not signed for this connection"));
        }
        (channel.peer, channel.features) = (theirs.signer(), features);
        if mesh.is_banned(&channel.peer) {
            return Err(coopcache_proto::Declined::Banned.into());
        }
        Ok(channel)
    }

    /// Asks for a relay or a tunnel.
    pub(crate) async fn join(&mut self, request: &Request) -> Result<(), PeerError> {
        self.send(request).await?;
        match self.receive().await? {
            Some(Reply::Joined) => Ok(()),
            Some(Reply::Refused(refusal)) => Err(refusal.into()),
            _ => Err(PeerError::OUT_OF_TURN),
        }
    }

    /// Makes a request for which the peer may need its disk.
    pub(crate) async fn ask(&mut self, request: &Request) -> Result<Reply, PeerError> {
        let exchange = async {
            self.send(request).await?;
            self.receive().await
        };
        let reply = tokio::time::timeout(TIME_TO_STORE, exchange).await;
        match reply.map_err(|_| SourceFault::Silent)??.ok_or(PeerError::OUT_OF_TURN)? {
            Reply::Refused(refusal) => Err(refusal.into()),
            reply => Ok(reply),
        }
    }

    /// Returns when the peer has stored what it was told.
    pub(crate) async fn tell(&mut self, request: &Request) -> Result<(), PeerError> {
        matches!(self.ask(request).await?, Reply::Noted).then_some(()).ok_or(PeerError::OUT_OF_TURN)
    }
    pub(crate) async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.send_with(message, &[]).await
    }

    /// Sends a message and the data that it announces, in as few packets as possible.
    pub(crate) async fn send_with(
        &mut self,
        message: &impl Serialize,
        data: &[u8],
    ) -> io::Result<()> {
        let bytes = codec::encode(message);
        self.stream.write_all(&[&(bytes.len() as u32).to_be_bytes()[..], &bytes].concat()).await?;
        self.send_bytes(data).await
    }

    /// Returns `None` for a message that this version does not know.
    pub(crate) async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        Ok(codec::decode(&self.receive_message().await?).ok())
    }

    async fn receive_message(&mut self) -> io::Result<Vec<u8>> {
        let length = self.stream.read_u32().await?;
        if length > MAX_MESSAGE {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a message is too long"));
        }
        let mut bytes = vec![0; length as usize];
        self.receive_bytes(&mut bytes).await?;
        Ok(bytes)
    }

    pub(crate) async fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes).await?;
        self.stream.flush().await
    }

    pub(crate) async fn receive_bytes(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        self.stream.read_exact(bytes).await.map(drop)
    }

    /// Marks the packets as CS1, which Wi-Fi sends from its background queue (RFC 8325).
    pub(crate) fn yield_to_others(&self) {
        const CS1: u32 = 8 << 2;
        let socket = SockRef::from(self.stream.socket());
        // Each option fails on a socket of the other address family.
        let _ = (socket.set_tclass_v6(CS1), socket.set_tos_v4(CS1));
    }

    pub(crate) fn into_stream(self) -> impl Stream {
        self.stream
    }

    pub(crate) fn into_socket(self) -> TcpStream {
        self.stream.into_socket()
    }
}

pub(crate) async fn dial(mesh: &MeshHandle, neighbour: Tag) -> Result<TcpStream, PeerError> {
    let address = mesh.address_of(neighbour).ok_or(Refusal::Unreachable)?;
    connect(&address).await
}

async fn connect(address: &Address) -> Result<TcpStream, PeerError> {
    let socket = TcpStream::connect(socket_address(address)).await?;
    splice::tune(&socket);
    Ok(socket)
}

/// Puts a short time-out on a step that a live peer completes at once.
pub(crate) async fn in_time<T, E: Into<PeerError>>(
    step: impl Future<Output = Result<T, E>>,
) -> Result<T, PeerError> {
    let result = tokio::time::timeout(LEAST_SILENCE, step).await;
    result.map_err(|_| SourceFault::Silent)?.map_err(Into::into)
}
