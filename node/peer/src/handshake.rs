//! The start of a connection: TLS, then one hello each way, which settles who calls and in which protocol.
//!
//! The hello's own layout never changes, so that any two releases can at least tell each other why they cannot talk.

use crate::{
    Fingerprint, MAX_MESSAGE_BYTES, Mesh, Message,
    frame::{self, Frame, Kind},
    tls,
};
use ballast_io::net::Stream;
use ballast_types::{ClusterId, Format, NodeId};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::{cell::Cell, io, net::SocketAddr, ops::RangeInclusive};

/// Two nodes talk if their ranges overlap. A release that adds a version keeps the one before, and uses what is new
/// only towards nodes whose [`protocol`](crate::NodeHealth::protocol) has it.
pub const PROTOCOL_VERSIONS: RangeInclusive<u16> = 1..=1;
/// All that a caller can make this node hold before it has proven anything.
const MAX_HELLO_BYTES: usize = 16 << 10;

#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the caller speaks peer protocol {caller:?} and the called node {called:?}: upgrade one release at a time")]
    Protocol { caller: RangeInclusive<u16>, called: RangeInclusive<u16> },
    #[error("the address belongs to another node")]
    WrongNode,
    #[error("the caller is not a member of the called node's cluster")]
    NotAMember,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    versions: RangeInclusive<u16>,
    caller: Caller,
}

#[derive(Serialize, Deserialize)]
enum Caller {
    Member { cluster: ClusterId, from: NodeId, to: NodeId, address: SocketAddr },
    Guest { request: Bytes },
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Answer {
    Welcome { version: u16 },
    ToGuest { reply: Bytes },
    Protocol { versions: RangeInclusive<u16> },
    WrongNode,
    NotAMember { revision: u64 },
}

impl Format for Hello {
    const NAME: &'static str = "a peer's hello";
}

impl Format for Answer {
    const NAME: &'static str = "a peer's answer to a hello";
}

pub(crate) enum Arrival {
    Member(NodeId),
    Guest { request: Bytes },
}

/// Connects to a member, and checks that it is the one meant.
pub(crate) async fn dial(mesh: &Mesh, to: NodeId, address: SocketAddr) -> Result<Stream, HandshakeError> {
    // A write that was reported as failed must not arrive when a partition heals, on top of later ones.
    let mut stream = Stream::connect_abortive(address).await?;
    if let Some(tls) = &mesh.tls {
        stream = tls.connect(stream, to).await?;
        if !mesh.members().nodes.get(&to).is_some_and(|member| tls::proves(&stream, to, member.key)) {
            return Err(HandshakeError::WrongNode);
        }
    }
    let caller = Caller::Member { cluster: mesh.cluster, from: mesh.node, to, address: mesh.address };
    match greet(&mut stream, caller).await? {
        Answer::Welcome { .. } => Ok(stream),
        Answer::NotAMember { revision } => {
            // With an older list, it has merely not heard of this node yet.
            if revision > mesh.members().revision {
                mesh.note_removal();
            }
            Err(HandshakeError::NotAMember)
        }
        _ => Err(HandshakeError::WrongNode),
    }
}

/// Puts one request to a member's guest handler. `key` is that member's; it is `None` only in the simulator.
pub async fn call_as_guest(
    address: SocketAddr,
    key: Option<Fingerprint>,
    request: Bytes,
) -> Result<Bytes, HandshakeError> {
    let mut stream = Stream::connect_abortive(address).await?;
    if let Some(key) = key {
        stream = tls::connect_as_guest(stream, key).await?;
    }
    match greet(&mut stream, Caller::Guest { request }).await? {
        Answer::ToGuest { reply } => Ok(reply),
        _ => Err(HandshakeError::WrongNode),
    }
}

async fn greet(stream: &mut Stream, caller: Caller) -> Result<Answer, HandshakeError> {
    send(stream, &Hello { versions: PROTOCOL_VERSIONS, caller }).await?;
    match receive(stream, MAX_MESSAGE_BYTES).await? {
        Answer::Protocol { versions } => Err(HandshakeError::Protocol { caller: PROTOCOL_VERSIONS, called: versions }),
        answer => Ok(answer),
    }
}

/// Finds out who has connected. A member is answered here; a guest by [`answer_guest`].
pub(crate) async fn admit(mesh: &Mesh, mut stream: Stream) -> Result<(Stream, Arrival), HandshakeError> {
    if let Some(tls) = &mesh.tls {
        stream = tls.accept(stream).await?;
    }
    let Hello { versions, caller } = receive(&mut stream, MAX_HELLO_BYTES).await?;
    let Some(version) = common_version(&versions, &PROTOCOL_VERSIONS) else {
        send(&mut stream, &Answer::Protocol { versions: PROTOCOL_VERSIONS }).await?;
        return Err(HandshakeError::Protocol { caller: versions, called: PROTOCOL_VERSIONS });
    };
    let (cluster, from, to, address) = match caller {
        Caller::Guest { request } => return Ok((stream, Arrival::Guest { request })),
        Caller::Member { cluster, from, to, address } => (cluster, from, to, address),
    };
    if (cluster, to) != (mesh.cluster, mesh.node) {
        send(&mut stream, &Answer::WrongNode).await?;
        return Err(HandshakeError::WrongNode);
    }
    let members = mesh.members();
    if !members.nodes.get(&from).is_some_and(|member| mesh.tls.is_none() || tls::proves(&stream, from, member.key)) {
        send(&mut stream, &Answer::NotAMember { revision: members.revision }).await?;
        return Err(HandshakeError::NotAMember);
    }
    mesh.note_address(from, address);
    send(&mut stream, &Answer::Welcome { version }).await?;
    Ok((stream, Arrival::Member(from)))
}

pub(crate) async fn answer_guest(mut stream: Stream, reply: Bytes) -> io::Result<()> {
    send(&mut stream, &Answer::ToGuest { reply }).await
}

fn common_version(one: &RangeInclusive<u16>, other: &RangeInclusive<u16>) -> Option<u16> {
    Some(*one.end().min(other.end())).filter(|newest| one.contains(newest) && other.contains(newest))
}

async fn send(stream: &mut Stream, hello: &impl Format) -> io::Result<()> {
    frame::write(stream, vec![Frame::new(Kind::Hello, 0, Message::new(hello.encode()))]).await
}

async fn receive<T: Format>(stream: &mut Stream, limit_bytes: usize) -> io::Result<T> {
    match frame::read(stream, limit_bytes, &Cell::new(false)).await? {
        Frame { kind: Kind::Hello, message, .. } => T::decode(&message.head).map_err(frame::malformed),
        _ => Err(frame::malformed("the connection did not open with a hello")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SimulatedNetwork;

    #[test]
    fn the_next_release_is_welcomed_and_the_one_after_is_told_why_not() {
        ballast_io::sim::run(1, async {
            let network = SimulatedNetwork::new(2);
            let mesh = network.start(NodeId(1)).await.mesh().clone();
            let answer_to = async |versions| {
                let caller =
                    Caller::Member { cluster: mesh.cluster, from: NodeId(2), to: NodeId(1), address: mesh.address };
                let mut stream = Stream::connect(mesh.address).await.unwrap();
                send(&mut stream, &Hello { versions, caller }).await.unwrap();
                receive::<Answer>(&mut stream, MAX_HELLO_BYTES).await.unwrap()
            };
            let ours = *PROTOCOL_VERSIONS.end();
            assert!(matches!(answer_to(ours..=ours + 1).await, Answer::Welcome { version } if version == ours));
            assert!(matches!(answer_to(ours + 1..=ours + 2).await, Answer::Protocol { .. }));
        });
    }
}
