//! Simulated machines that know each other, for the tests of the layers above.

use crate::{Fingerprint, LocalNode, Member, Members, Mesh, Peers};
use ballast_io::{net::Listener, sim::Machine};
use ballast_types::{ClusterId, NodeId};
use std::{net::SocketAddr, rc::Rc};

const PORT: u16 = 9002;

/// Nodes 1 to N, each on a machine of its own. Use it inside `sim::run`.
#[derive(Clone)]
pub struct SimulatedNetwork {
    machines: Vec<Machine>,
}

impl SimulatedNetwork {
    pub fn new(nodes: u32) -> Self {
        Self { machines: (0..nodes).map(|_| Machine::new()).collect() }
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        (1..=self.machines.len() as u32).map(NodeId)
    }

    pub fn machine(&self, node: NodeId) -> Machine {
        self.machines[node.0 as usize - 1]
    }

    /// Starts a node's `Peers`, or starts it again after its machine was killed. Make calls from tasks on that
    /// machine, or faults of its network will not touch them.
    pub async fn start(&self, node: NodeId) -> Rc<Peers> {
        let members = Members { revision: 1, nodes: self.nodes().map(|node| (node, self.member(node))).collect() };
        let address = self.member(node).address;
        self.machine(node).spawn(async move { start(node, address, members) }).await
    }

    fn member(&self, node: NodeId) -> Member {
        Member { address: SocketAddr::new(self.machine(node).ip(), PORT), key: Fingerprint::default() }
    }
}

/// Node 1, with no other members, on the current machine or core.
pub fn alone() -> Rc<Peers> {
    let member = Member { address: ([127, 0, 0, 1], 0).into(), key: Fingerprint::default() };
    start(NodeId(1), member.address, Members { revision: 1, nodes: [(NodeId(1), member)].into() })
}

fn start(node: NodeId, address: SocketAddr, members: Members) -> Rc<Peers> {
    let local = LocalNode { cluster: ClusterId(1), node, address, credentials: None };
    let mesh = Mesh::new(local, members).expect("there are no credentials to be wrong");
    let peers = Peers::start(mesh, Listener::bind(address).expect("the node is not running already"));
    peers.start_heartbeats();
    peers
}
