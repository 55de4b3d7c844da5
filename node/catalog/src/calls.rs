//! What one node's catalog asks of another's: to catch up, and to hand over or keep a cluster key.
//!
//! The cluster key travels only here, between members and under mutual TLS. That is how it reaches a node that has
//! joined, or that was away during a rotation.

use crate::{
    Catalog, CatalogError, ClusterKey, ClusterKeyId, KeyError, Keyring, MemberState, Revision, Snapshot,
    keyring::SealedKeys, logic::Command,
};
use ballast_io::{timeout, wall_clock};
use ballast_peer::{Liveness, Message, Service};
use ballast_types::{Format, NodeId, Timestamp};
use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use serde::{Deserialize, Serialize};
use std::{rc::Rc, time::Duration};

const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// A key goes in the message's body, in its exported form.
#[derive(Serialize, Deserialize)]
pub(crate) enum Call {
    CatchUp(Revision),
    FetchKey(ClusterKeyId),
    KeepKey,
}

impl Format for Call {
    const NAME: &'static str = "a call to the catalog";
}

#[derive(PartialEq, Serialize, Deserialize)]
enum Answer {
    Done,
    Failed,
}

impl Format for Answer {
    const NAME: &'static str = "an answer from the catalog";
}

fn key_body(key: &ClusterKey) -> Vec<Bytes> {
    vec![Bytes::from_owner(key.export())]
}

fn key_in(body: &[Bytes]) -> Option<ClusterKey> {
    ClusterKey::import(str::from_utf8(body.first()?).ok()?).ok()
}

fn members(snapshot: &Snapshot) -> impl Iterator<Item = NodeId> {
    snapshot.nodes().filter(|node| node.state != MemberState::Removed).map(|node| node.id)
}

impl Catalog {
    /// Replaces the cluster key, and adds a wrapping key for new secrets. No object is rewritten.
    pub async fn rotate_cluster_key(&self) -> Result<ClusterKeyId, CatalogError> {
        let snapshot = self.current().await?;
        let keyring = snapshot.keyring()?.rotated();
        let key = keyring.cluster_key();
        // The key must be as hard to lose as the record that it seals, before that record commits.
        let kept = join_all(members(&snapshot).map(|node| self.call(node, Call::KeepKey, key_body(key)))).await;
        if kept.iter().flatten().count() * 2 <= kept.len() {
            return Err(CatalogError::KeyNotSpread(key.id));
        }
        self.commit_everywhere(Command::RotateKeys(keyring.seal())).await?;
        Ok(key.id)
    }

    pub(crate) async fn open_keyring(&self, sealed: &SealedKeys, snapshot: &Snapshot) -> Result<Keyring, KeyError> {
        let id = sealed.cluster_key;
        let key = match self.shared.vault.find(id).await? {
            Some(key) => key,
            None => self.fetch_key(id, snapshot).await.ok_or(KeyError::ClusterKeyMissing(id))?,
        };
        let keyring = Keyring::open(sealed, key)?;
        self.shared.vault.settle_on(keyring.cluster_key().clone()).await?;
        Ok(keyring)
    }

    async fn fetch_key(&self, id: ClusterKeyId, snapshot: &Snapshot) -> Option<ClusterKey> {
        let others = members(snapshot).filter(|node| *node != self.peers.local());
        let mut answers: FuturesUnordered<_> =
            others.map(|node| self.call(node, Call::FetchKey(id), Vec::new())).collect();
        while let Some(answer) = answers.next().await {
            if let Some(key) = answer.and_then(|body| key_in(&body)).filter(|key| key.id == id) {
                return Some(key);
            }
        }
        None
    }

    /// The middle one of the wall clocks of the nodes that are up, or the earlier of the middle two.
    pub(crate) fn common_wall_clock(&self) -> Timestamp {
        let view = self.peers.view();
        let others = view.nodes.iter().filter(|(id, node)| **id != self.peers.local() && node.liveness == Liveness::Up);
        let mut offsets: Vec<i64> = others.map(|(_, node)| node.clock_offset_millis).chain([0]).collect();
        offsets.sort_unstable();
        Timestamp::from_millis(wall_clock().as_millis().saturating_add_signed(offsets[(offsets.len() - 1) / 2]))
    }

    /// The answer's body, if the node did as it was asked.
    pub(crate) async fn call(&self, node: NodeId, call: Call, body: Vec<Bytes>) -> Option<Vec<Bytes>> {
        let request = Message { head: call.encode().into(), body };
        let answer = self.peers.call(node, Service::Catalog, request, CALL_TIMEOUT).await.ok()?;
        (Answer::decode(&answer.head) == Ok(Answer::Done)).then_some(answer.body)
    }

    pub(crate) fn serve_peers(self: &Rc<Self>) {
        let catalog = self.clone();
        self.peers.serve(Service::Catalog, move |from, request| {
            let catalog = catalog.clone();
            Box::pin(async move {
                match timeout(CALL_TIMEOUT, catalog.answer(from, request)).await {
                    Ok(Some(body)) => Message { head: Answer::Done.encode().into(), body },
                    _ => Message::new(Answer::Failed.encode()),
                }
            })
        });
    }

    async fn answer(&self, from: NodeId, request: Message) -> Option<Vec<Bytes>> {
        let from_member = members(&self.last_known()).any(|member| member == from);
        match Call::decode(&request.head).ok()? {
            Call::CatchUp(revision) => self.catch_up(revision).await,
            Call::FetchKey(id) if from_member => return Some(key_body(&self.shared.vault.find(id).await.ok()??)),
            Call::KeepKey if from_member => self.shared.vault.keep(key_in(&request.body)?).await.ok()?,
            Call::FetchKey(_) | Call::KeepKey => return None,
        }
        Some(Vec::new())
    }
}
