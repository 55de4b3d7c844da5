//! What the cores of a node share: its identity, the members, and their health.

use crate::{
    Credentials, CredentialsError, Liveness, Members, NodeHealth, PROTOCOL_VERSIONS, View, published::Published,
    tls::Tls,
};
use ballast_io::Event;
use ballast_types::{ClusterId, NodeId};
use bytes::Bytes;
use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

pub struct LocalNode {
    pub cluster: ClusterId,
    pub node: NodeId,
    /// Where other nodes reach this one.
    pub address: SocketAddr,
    /// `None` only in the simulator, which runs without TLS.
    pub credentials: Option<Credentials>,
}

pub struct Mesh {
    pub(crate) cluster: ClusterId,
    pub(crate) node: NodeId,
    pub(crate) address: SocketAddr,
    pub(crate) tls: Option<Tls>,
    pub(crate) members: Published<Members>,
    /// Addresses that members have announced, and that the list does not show yet.
    moved: Published<BTreeMap<NodeId, SocketAddr>>,
    pub(crate) view: Published<View>,
    pub(crate) members_changed: Event,
    pub(crate) liveness_changed: Event,
    /// Notified when a node that seemed down connects.
    pub(crate) node_returned: Event,
    removed: AtomicBool,
}

impl Mesh {
    pub fn new(local: LocalNode, members: Members) -> Result<Arc<Self>, CredentialsError> {
        let mesh = Self {
            cluster: local.cluster,
            node: local.node,
            address: local.address,
            tls: local.credentials.as_ref().map(Tls::new).transpose()?,
            members: Published::default(),
            moved: Published::default(),
            view: Published::default(),
            members_changed: Event::new(),
            liveness_changed: Event::new(),
            node_returned: Event::new(),
            removed: AtomicBool::new(false),
        };
        let incarnation = ballast_io::random().max(1);
        let own = NodeHealth { incarnation, protocol: *PROTOCOL_VERSIONS.end(), ..NodeHealth::new(Liveness::Up) };
        mesh.view.update(|view| view.nodes.insert(local.node, own));
        mesh.set_members(members);
        Ok(Arc::new(mesh))
    }

    pub fn members(&self) -> Arc<Members> {
        self.members.get()
    }

    /// Takes the list, unless it has a newer one. Connections of nodes that are not in it close.
    pub fn set_members(&self, new: Members) {
        let changed = self.members.update(|members| {
            if new.revision < members.revision || new == *members {
                return false;
            }
            let address = |list: &Members, node: &NodeId| list.nodes.get(node).map(|member| member.address);
            self.moved.update(|moved| moved.retain(|node, _| address(members, node) == address(&new, node)));
            self.view.update(|view| {
                view.nodes.retain(|node, _| *node == self.node || new.nodes.contains_key(node));
                for node in new.nodes.keys() {
                    view.nodes.entry(*node).or_insert_with(|| NodeHealth::new(Liveness::Unknown));
                }
            });
            if members.nodes.contains_key(&self.node) && !new.nodes.contains_key(&self.node) {
                self.removed.store(true, Ordering::Relaxed);
            }
            *members = new;
            true
        });
        if changed {
            self.members_changed.notify(usize::MAX);
            self.liveness_changed.notify(usize::MAX);
        }
    }

    /// Resolves at the first change of the members after this call, or when this node learns of its removal.
    pub fn members_changed(&self) -> impl Future<Output = ()> + use<> {
        self.members_changed.listen()
    }

    /// Whether a member with a newer list has said that this node is not in it.
    pub fn was_removed(&self) -> bool {
        self.removed.load(Ordering::Relaxed)
    }

    /// Sets what this node's heartbeats carry.
    pub fn publish_report(&self, report: Bytes) {
        self.view.update(|view| _ = view.nodes.entry(self.node).and_modify(|own| own.report = report));
    }

    /// Looks for a member at `address` until the list gives it a new one.
    pub fn note_address(&self, node: NodeId, address: SocketAddr) {
        if self.address_of(node).is_some_and(|known| known != address) {
            self.moved.update(|moved| moved.insert(node, address));
        }
    }

    pub(crate) fn address_of(&self, node: NodeId) -> Option<SocketAddr> {
        let listed = self.members.get().nodes.get(&node)?.address;
        Some(self.moved.get().get(&node).copied().unwrap_or(listed))
    }

    pub(crate) fn note_removal(&self) {
        if !self.removed.swap(true, Ordering::Relaxed) {
            self.members_changed.notify(usize::MAX);
        }
    }
}
