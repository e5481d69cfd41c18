//! A Sybil that connects, enters with a commitment of its own, and goes. It speaks only the request
//! protocol, so that making the load takes as little of the host as it can.

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, StreamExt};
use libp2p::{
    StreamProtocol, Swarm, Transport,
    core::upgrade::Version,
    identity::Keypair,
    noise,
    request_response::{self, Codec, Message, ProtocolSupport},
    swarm::{self, SwarmEvent},
    tcp, yamux,
};
use prt_network::{
    PeerAddress,
    wire::{self, Request, Response},
};
use prt_protocol::{Answer, Hash, LastLeaf, Move, PromptId, Stride, TournamentId};
use prt_records::Identity;
use std::{
    io,
    time::{Duration, Instant},
};

#[derive(Clone, Default)]
struct Bytes;

impl Codec for Bytes {
    type Protocol = StreamProtocol;
    type Request = Vec<u8>;
    type Response = Vec<u8>;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        _: &mut T,
    ) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
    ) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).await.map(|_| bytes)
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
        bytes: Vec<u8>,
    ) -> io::Result<()> {
        stream.write_all(&bytes).await
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        _: &mut T,
        _: Vec<u8>,
    ) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// Enters with the key that has this secret, and returns how long the reply took once it was connected.
pub async fn enter(
    secret: [u8; 32],
    referee: PeerAddress,
    dispute: Hash,
    step_limit: Stride,
) -> Duration {
    let key = Identity::from_secret(secret);
    let pair = Keypair::ed25519_from_bytes(secret).unwrap();
    let proof = LastLeaf { leaf: Hash(secret), siblings: vec![dispute; step_limit.0.into()] };
    let prompt = PromptId::entry(TournamentId::ROOT);
    let answer = Answer::Commit { proof, work: 0 };
    let request = wire::encode(&Request::Move(key.sign(Move { dispute, prompt, answer })));

    let transport = tcp::tokio::Transport::default().upgrade(Version::V1Lazy);
    let transport = transport
        .authenticate(noise::Config::new(&pair).unwrap())
        .multiplex(yamux::Config::default());
    let protocol = [(StreamProtocol::new("/prt/request/1"), ProtocolSupport::Outbound)];
    let requests = request_response::Behaviour::<Bytes>::new(protocol, Default::default());
    let mut swarm =
        Swarm::new(transport.boxed(), requests, key.peer(), swarm::Config::with_tokio_executor());
    let mut asked = Instant::now();
    let mut must_ask = true;
    loop {
        if must_ask {
            swarm.behaviour_mut().send_request_with_addresses(
                &referee.peer,
                request.clone(),
                vec![referee.address.clone()],
            );
        }
        must_ask = match swarm.select_next_some().await {
            SwarmEvent::ConnectionEstablished { .. } => {
                asked = Instant::now();
                false
            }
            SwarmEvent::Behaviour(request_response::Event::Message {
                message: Message::Response { response, .. },
                ..
            }) => match wire::decode(&response).unwrap() {
                Response::Moved { result: Ok(_), .. } => return asked.elapsed(),
                Response::Busy => true,
                other => panic!("{other:?}"),
            },
            event => matches!(event, SwarmEvent::Behaviour(_)),
        };
    }
}
