use crate::{SECOND, serve_echo};
use ballast_io::{block_on, net::Listener};
use ballast_peer::{
    Authority, CallError, Credentials, Fingerprint, LocalNode, Member, Members, Mesh, Message, NodeKey, Peers, Service,
    call_as_guest,
};
use ballast_types::{ClusterId, NodeId};
use bytes::Bytes;
use std::{net::SocketAddr, rc::Rc};

const CLUSTER: ClusterId = ClusterId(7);

/// Node 1 runs an echo. Nodes 2 and 3 are members that each test starts as it likes.
struct Bed {
    authority: Authority,
    keys: Vec<NodeKey>,
    members: Members,
    one: Rc<Peers>,
}

fn listen() -> (Listener, SocketAddr) {
    let listener = Listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

fn start(node: u32, credentials: Option<Credentials>, members: &Members, at: (Listener, SocketAddr)) -> Rc<Peers> {
    let local = LocalNode { cluster: CLUSTER, node: NodeId(node), address: at.1, credentials };
    Peers::start(Mesh::new(local, members.clone()).unwrap(), at.0)
}

impl Bed {
    fn new() -> Self {
        let authority = Authority::generate(CLUSTER).unwrap();
        let keys: Vec<_> = (0..3).map(|_| NodeKey::generate().unwrap()).collect();
        let (listener, address) = listen();
        let member = |key: &NodeKey| Member { address, key: key.public_key().unwrap().fingerprint() };
        let members = Members { revision: 1, nodes: (1..).map(NodeId).zip(keys.iter().map(member)).collect() };
        let one = start(1, Some(authority.certify(NodeId(1), keys[0].clone()).unwrap()), &members, (listener, address));
        serve_echo(&one, Service::Shards);
        Self { authority, keys, members, one }
    }

    fn certify(&self, node: u32, key: &NodeKey) -> Option<Credentials> {
        Some(self.authority.certify(NodeId(node), key.clone()).unwrap())
    }

    async fn call_as(
        &self,
        node: u32,
        credentials: Option<Credentials>,
        request: Message,
    ) -> Result<Message, CallError> {
        start(node, credentials, &self.members, listen()).call(NodeId(1), Service::Shards, request, 30 * SECOND).await
    }
}

#[test]
fn members_exchange_large_messages_and_learn_a_new_address() {
    block_on(async {
        let bed = Bed::new();
        let two = start(2, bed.certify(2, &bed.keys[1]), &bed.members, listen());
        two.serve(Service::Ranges, |from, _| Box::pin(async move { Message::new(from.to_string()) }));
        let request = Message { head: "head".into(), body: (0..8).map(|n| vec![n; 1 << 20].into()).collect() };
        let reply = two.call(NodeId(1), Service::Shards, request.clone(), 30 * SECOND).await.unwrap();
        assert!(reply == request && reply.body.iter().all(|part| ballast_io::is_block_aligned(part)));
        // The list has a wrong address for node 2, so this works only because node 2 has announced its own.
        let reply = bed.one.call(NodeId(2), Service::Ranges, Message::default(), 30 * SECOND).await;
        assert_eq!(reply, Ok(Message::new("1")));
    })
    .unwrap();
}

#[test]
fn only_a_members_own_key_and_certificate_get_in() {
    block_on(async {
        let bed = Bed::new();
        let (unlisted, mut foreign) = (NodeKey::generate().unwrap(), Bed::new());
        foreign.members = bed.members.clone();
        let refused = [
            ("no TLS", 2, None),
            ("a key that is not the member's", 2, bed.certify(2, &unlisted)),
            ("another member's key and certificate", 2, bed.certify(3, &bed.keys[2])),
            ("its key, certified under another name", 2, bed.certify(3, &bed.keys[1])),
            ("a certified node that is not a member", 4, bed.certify(4, &unlisted)),
            ("another authority", 2, foreign.certify(2, &bed.keys[1])),
        ];
        for (case, node, credentials) in refused {
            let outcome = bed.call_as(node, credentials, Message::default()).await;
            assert!(outcome.is_err_and(|error| error.is_not_sent()), "{case}");
        }
        assert!(bed.call_as(2, bed.certify(2, &bed.keys[1]), Message::default()).await.is_ok());
    })
    .unwrap();
}

#[test]
fn a_guest_talks_only_to_the_key_that_it_was_given() {
    block_on(async {
        let bed = Bed::new();
        bed.one.serve_guests(|request| Box::pin(async move { request }));
        let Member { address, key } = bed.members.nodes[&NodeId(1)];
        assert_eq!(call_as_guest(address, Some(key), "knock".into()).await.unwrap(), "knock");
        let error = call_as_guest(address, Some(Fingerprint::default()), "knock".into()).await.unwrap_err();
        assert!(error.to_string().contains("not the node that the token names"), "{error}");
        assert!(call_as_guest(address, Some(key), Bytes::from(vec![0; 1 << 20])).await.is_err());
    })
    .unwrap();
}
