//! Joining: making a token, asking with it, and admitting the node that asks.

use crate::{Core, MembershipError, StartError, Token, feeds::members_in, token::Secret};
use ballast_catalog::{
    CatalogError, Change, JoinPurpose, JoinToken, MemberChange, NewNode, Outcome, Refusal, Snapshot,
};
use ballast_io::{fill_random, now, sleep, timeout, wall_clock};
use ballast_peer::{Authority, Fingerprint, Members, call_as_guest};
use ballast_types::{DiskId, Format, NodeId};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::{rc::Rc, time::Duration};

const CONTACTS_IN_A_TOKEN: usize = 3;
pub const MAX_TOKEN_LIFETIME: Duration = Duration::from_secs(30 * 86_400);
/// Admission waits out the lease of any member that is down.
const ASK_TIMEOUT: Duration = Duration::from_secs(20);
const PATIENCE: Duration = Duration::from_secs(60);
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Request {
    secret: Secret,
    node: NewNode,
    /// The cluster's disks that the node has found in itself.
    disks: Vec<DiskId>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Admission {
    pub node: NodeId,
    pub members: Members,
    pub authority: Option<Authority>,
    /// The disks that it takes over from a node that it rebuilds.
    pub disks: Vec<DiskId>,
}

#[derive(Serialize, Deserialize)]
enum Reply {
    Admitted(Admission),
    Refused(String),
    NotNow(String),
}

impl Format for Request {
    const NAME: &'static str = "a request to join";
}

impl Format for Reply {
    const NAME: &'static str = "the answer to a request to join";
}

/// Asks the token's contacts in turn, until one decides or patience runs out.
pub(crate) async fn ask(token: &Token, node: NewNode, disks: Vec<DiskId>, tls: bool) -> Result<Admission, StartError> {
    let request = Bytes::from(Request { secret: token.secret, node, disks }.encode());
    let (started, mut troubles) = (now(), Vec::new());
    while started.elapsed() < PATIENCE {
        let is_first_round = std::mem::take(&mut troubles).is_empty();
        for contact in &token.contacts {
            let call = call_as_guest(contact.address, tls.then_some(contact.key), request.clone());
            let trouble = match timeout(ASK_TIMEOUT, call).await {
                Ok(Ok(reply)) => match Reply::decode(&reply)? {
                    Reply::Admitted(admission) => return Ok(admission),
                    Reply::Refused(reason) => return Err(StartError::JoinRefused(reason)),
                    Reply::NotNow(reason) => reason,
                },
                Ok(Err(error)) => error.to_string(),
                Err(timed_out) => timed_out.to_string(),
            };
            troubles.push(format!("{}: {trouble}", contact.address));
        }
        if is_first_round {
            tracing::warn!(cause = troubles.join("; "), "cannot join yet; trying for {PATIENCE:?}");
        }
        sleep(PAUSE_BETWEEN_ROUNDS).await;
    }
    Err(StartError::JoinUnanswered(troubles.join("; ")))
}

impl Core {
    pub async fn make_join_token(&self, lifetime: Duration, purpose: JoinPurpose) -> Result<Token, MembershipError> {
        if lifetime.is_zero() || lifetime > MAX_TOKEN_LIFETIME {
            return Err(MembershipError::Refused("a join token lasts between a moment and 30 days".into()));
        }
        if let JoinPurpose::Rebuild(node) = purpose {
            self.check_rebuild(node).await?;
        }
        let mut secret = Secret::default();
        fill_random(&mut secret);
        let expires = wall_clock() + lifetime;
        let record = JoinToken { digest: Fingerprint::of(&secret), expires, purpose, spent: false };
        self.catalog.change(Change::Member(MemberChange::AddJoinToken(record))).await?;

        let (members, view) = (members_in(&self.catalog.last_known()), self.peers.view());
        let mut contacts: Vec<_> = members.nodes.into_iter().filter(|(node, _)| view.is_up(*node)).collect();
        contacts.sort_by_key(|(node, _)| *node != self.peers.local());
        let contacts = contacts.into_iter().map(|(_, member)| member).take(CONTACTS_IN_A_TOKEN).collect();
        Ok(Token { cluster: self.node.cluster(), secret, contacts, expires })
    }

    pub(crate) fn serve_joins(self: &Rc<Self>) {
        let core = self.clone();
        self.peers.serve_guests(move |request| {
            let core = core.clone();
            Box::pin(async move {
                let reply = match core.admit(&request).await {
                    Ok(admission) => Reply::Admitted(admission),
                    Err(CatalogError::Refused(refusal)) => Reply::Refused(refusal.to_string()),
                    Err(error) => Reply::NotNow(error.to_string()),
                };
                reply.encode().into()
            })
        });
    }

    async fn admit(&self, request: &[u8]) -> Result<Admission, CatalogError> {
        let request = Request::decode(request).map_err(|error| Refusal::Invalid(error.to_string()))?;
        let (snapshot, digest) = (self.catalog.current().await?, Fingerprint::of(&request.secret));
        // Judged here first, so that a stranger cannot make the cluster write to its log.
        let token = snapshot.join_token(digest).ok_or(Refusal::BadJoinToken)?;
        if !snapshot.nodes().any(|node| node.key == request.node.key) {
            self.check_applicant(&snapshot, &request, token.purpose)?;
        }
        let change = MemberChange::Join { token: digest, node: request.node };
        let Outcome::Node(node) = self.catalog.change(Change::Member(change)).await? else {
            return Err(CatalogError::NoLease);
        };
        let snapshot = self.catalog.current().await?;
        let members = members_in(&snapshot);
        self.peers.mesh().set_members(members.clone());
        tracing::info!(node = %node.id, address = %node.address, site = node.site, "admitted a node");
        let disks = crate::member_disks(&snapshot).filter(|disk| disk.node == node.id).map(|disk| disk.id).collect();
        let authority = self.node.record.get().await.keys.map(|(_, authority)| authority);
        Ok(Admission { node: node.id, members, authority, disks })
    }

    fn check_applicant(&self, snapshot: &Snapshot, request: &Request, purpose: JoinPurpose) -> Result<(), Refusal> {
        let refuse = |reason: String| Err(Refusal::Forbidden(reason));
        let (own, theirs) = (snapshot.node(self.peers.local()).map(|node| node.address), request.node.address);
        if own.is_some_and(|own| !own.ip().is_loopback()) && theirs.ip().is_loopback() {
            return refuse(format!("other nodes cannot reach {theirs}: give --peer-listen an address that they can"));
        }
        let mut held = crate::member_disks(snapshot).filter(|disk| request.disks.contains(&disk.id));
        if let Some(disk) = held.find(|disk| purpose != JoinPurpose::Rebuild(disk.node)) {
            let (disk, node) = (disk.id, disk.node);
            return refuse(format!(
                "it holds disk {disk} of node {node}: to rebuild that node, use the token from `ballast admin node rebuild {node}`"
            ));
        }
        match purpose {
            JoinPurpose::Rebuild(node) if self.peers.view().is_up(node) => {
                refuse(format!("node {node} is up, so it cannot be rebuilt: stop it first"))
            }
            _ => Ok(()),
        }
    }
}
