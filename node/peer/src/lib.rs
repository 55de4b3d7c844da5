//! Calls between nodes, over mutual TLS.
//!
//! A node has one [`Mesh`]: who it is, who the members are, and which of them answer heartbeats. Each core has its
//! own [`Peers`], with its own listener and connections, so a call takes no lock. A core keeps up to three connections
//! to a node, one for each lane, so that bulk data never queues in front of Raft.
//!
//! ```
//! use ballast_io::sim;
//! use ballast_peer::{Message, Service, testing::SimulatedNetwork};
//! use ballast_types::NodeId;
//! use std::time::Duration;
//!
//! sim::run(1, async {
//!     let network = SimulatedNetwork::new(2);
//!     let (one, two) = (network.start(NodeId(1)).await, network.start(NodeId(2)).await);
//!     two.serve(Service::Shards, |_from, request| Box::pin(async move { request }));
//!     let call = async move { one.call(NodeId(2), Service::Shards, Message::new("hello"), Duration::from_secs(1)).await };
//!     assert_eq!(network.machine(NodeId(1)).spawn(call).await.unwrap().head, "hello");
//! });
//! ```

mod credentials;
mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod handshake;
mod heartbeat;
mod inbound;
mod link;
mod members;
mod mesh;
mod message;
mod outbox;
mod peers;
mod published;
pub mod testing;
mod tls;
mod view;

pub use credentials::{Authority, Credentials, CredentialsError, Fingerprint, NodeKey, PublicKey};
pub use handshake::{HandshakeError, PROTOCOL_VERSIONS, call_as_guest};
pub use link::LONGEST_SILENCE;
pub use members::{Member, Members};
pub use mesh::{LocalNode, Mesh};
pub use message::{CallError, MAX_BODY_PARTS, MAX_MESSAGE_BYTES, Message, Service};
pub use peers::Peers;
pub use published::{Cached, Published};
pub use view::{Liveness, NodeHealth, View};
