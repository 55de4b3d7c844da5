//! Putting, reading and erasing a shard on any disk of the cluster: directly if it is this node's, or else by a call.

use super::rope::Rope;
use crate::ShardRef;
use ballast_catalog::{Catalog, MemberState};
use ballast_disk::{Disk, DiskError, Hint, NewShard, Priority};
use ballast_peer::{Message, Peers, Service};
use ballast_types::{DiskId, Format, ShardId};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::{cell::RefCell, collections::BTreeMap, ops::Range, rc::Rc, time::Duration};

/// Far above any healthy disk's queue. A node that dies is noticed sooner, by its heartbeats.
const CALL_TIMEOUT: Duration = Duration::from_secs(20);
/// Reading the whole index of a large disk takes far longer than any one shard.
const STRUCTURES_TIMEOUT: Duration = Duration::from_secs(6 * 3600);
/// Up to this size a shard takes the connection that large ones do not hold up.
const SMALL_SHARD_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
pub enum ShardError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("the disk is not there")]
    Absent,
    #[error("{0}")]
    Call(String),
}

#[derive(Serialize, Deserialize)]
enum Action {
    Put { id: ShardId, owner: Bytes, priority: Priority },
    Read { id: ShardId, hint: Hint, span: Range<u32> },
    Delete(Vec<ShardId>),
    Check { id: ShardId, len: u32 },
    CheckStructures,
}

#[derive(Serialize, Deserialize)]
struct Request(DiskId, Action);

impl Format for Request {
    const NAME: &'static str = "a request for shards";
}

#[derive(Serialize, Deserialize)]
struct Reply(Result<Option<Hint>, ShardError>);

impl Format for Reply {
    const NAME: &'static str = "a reply about shards";
}

type Outcome = Result<(Option<Hint>, Vec<Bytes>), ShardError>;

pub struct Shards {
    pub local: RefCell<BTreeMap<DiskId, Disk>>,
    catalog: Rc<Catalog>,
    peers: Rc<Peers>,
}

impl Shards {
    pub fn start(catalog: Rc<Catalog>, peers: Rc<Peers>) -> Rc<Self> {
        let shards = Rc::new(Self { local: RefCell::default(), catalog, peers });
        for service in [Service::Shards, Service::SmallShards] {
            let weak = Rc::downgrade(&shards);
            shards.peers.serve(service, move |_, message| Box::pin(Self::answer(weak.upgrade(), message)));
        }
        shards
    }

    /// Returns once the shard is durable.
    pub async fn put(
        &self,
        disk: DiskId,
        id: ShardId,
        owner: Bytes,
        data: Rope,
        priority: Priority,
    ) -> Result<ShardRef, ShardError> {
        let (hint, _) = self.perform(disk, data.len(), Action::Put { id, owner, priority }, data.into_parts()).await?;
        Ok(ShardRef { disk, id, hint: hint.ok_or_else(|| ShardError::Call("the reply has no hint".into()))? })
    }

    /// Exactly `span`, verified by the disk that holds it.
    pub async fn read(&self, shard: ShardRef, span: Range<usize>) -> Result<Rope, ShardError> {
        let action = Action::Read { id: shard.id, hint: shard.hint, span: span.start as u32..span.end as u32 };
        let data = Rope::from(self.perform(shard.disk, span.len(), action, Vec::new()).await?.1);
        if data.len() == span.len() { Ok(data) } else { Err(DiskError::Corrupt.into()) }
    }

    /// Has the shard found through its disk's index, and read whole where it lies. Returns its [`checksum`].
    pub async fn check(&self, shard: ShardRef, len: usize) -> Result<[u8; 4], ShardError> {
        let (_, body) =
            self.perform(shard.disk, 0, Action::Check { id: shard.id, len: len as u32 }, Vec::new()).await?;
        body.concat().try_into().map_err(|_| call_failed("the reply has no checksum"))
    }

    pub async fn check_structures(&self, disk: DiskId) -> Result<(), ShardError> {
        self.perform(disk, 0, Action::CheckStructures, Vec::new()).await.map(drop)
    }

    /// A disk that has been removed from the cluster has nothing left to erase.
    pub async fn delete(&self, disk: DiskId, ids: Vec<ShardId>) -> Result<(), ShardError> {
        let state = self.catalog.last_known().disk(disk).map(|disk| disk.state);
        if !matches!(state, None | Some(MemberState::Active | MemberState::Draining)) {
            return Ok(());
        }
        self.perform(disk, 0, Action::Delete(ids), Vec::new()).await.map(drop)
    }

    async fn perform(&self, disk: DiskId, bytes: usize, action: Action, body: Vec<Bytes>) -> Outcome {
        let local = self.local.borrow().get(&disk).cloned();
        match local {
            Some(local) => act(&local, action, body).await,
            None => Box::pin(self.call(bytes, Request(disk, action), body)).await,
        }
    }

    async fn call(&self, bytes: usize, request: Request, body: Vec<Bytes>) -> Outcome {
        let node = self.catalog.last_known().disk(request.0).map(|disk| disk.node);
        let node = node.filter(|node| *node != self.peers.local()).ok_or(ShardError::Absent)?;
        let service = if bytes <= SMALL_SHARD_BYTES { Service::SmallShards } else { Service::Shards };
        let limit = if matches!(request.1, Action::CheckStructures) { STRUCTURES_TIMEOUT } else { CALL_TIMEOUT };
        let message = Message { head: request.encode().into(), body };
        let reply = self.peers.call(node, service, message, limit).await.map_err(call_failed)?;
        Ok((Reply::decode(&reply.head).map_err(call_failed)?.0?, reply.body))
    }

    async fn answer(shards: Option<Rc<Self>>, message: Message) -> Message {
        let outcome = async {
            let Request(disk, action) = Request::decode(&message.head).map_err(call_failed)?;
            let disk = shards.and_then(|shards| shards.local.borrow().get(&disk).cloned()).ok_or(ShardError::Absent)?;
            if let Action::Read { span, .. } = &action {
                ballast_io::note_client_read(span.len() as u64);
            }
            act(&disk, action, message.body).await
        };
        match outcome.await {
            Ok((hint, body)) => Message { head: Reply(Ok(hint)).encode().into(), body },
            Err(error) => Message::new(Reply(Err(error)).encode()),
        }
    }
}

fn call_failed(cause: impl ToString) -> ShardError {
    ShardError::Call(cause.to_string())
}

pub fn checksum(parts: &[Bytes]) -> [u8; 4] {
    parts.iter().fold(0, |checksum, part| ballast_types::crc32c_append(checksum, part)).to_le_bytes()
}

async fn act(disk: &Disk, action: Action, data: Vec<Bytes>) -> Outcome {
    Ok(match action {
        Action::Put { id, owner, priority } => (Some(disk.put(NewShard { id, owner, data }, priority).await?), vec![]),
        Action::Read { id, hint, span } => (None, disk.read(id, Some(hint), span).await?),
        Action::Delete(ids) => disk.delete(ids).await.map(|()| (None, vec![]))?,
        Action::Check { id, len } => (None, vec![checksum(&disk.read(id, None, 0..len).await?).to_vec().into()]),
        Action::CheckStructures => disk.check_structures().await.map(|_| (None, vec![]))?,
    })
}
