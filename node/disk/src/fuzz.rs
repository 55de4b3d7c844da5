//! What must hold of the structures on a disk for any input. The test here and `tests/fuzz` both drive it.

use crate::{
    Geometry, Identity, NewShard,
    checkpoint::Checkpoint,
    envelope,
    geometry::{Layout, Side},
    journal::{Change, Frame},
    record::{self, Piece, Record, Shape, Slot},
    space::Head,
    superblock::Superblock,
};
use ballast_types::{BlobId, ClusterId, DiskId, Format, ShardId, Timestamp};
use bytes::Bytes;

const DISK_BYTES: u64 = 4 << 20;
const SALT: u32 = 7;
const TAG: u64 = 9;

const RECORD: u8 = 0;
const SUPERBLOCK: u8 = 1;
const CHECKPOINT: u8 = 2;
const FRAME: u8 = 3;

/// The first byte says what the rest is. Envelopes are put on here, or their checksums would stop every mutation short
/// of the decoders. Returns whether the structure is accepted.
pub fn disk_records(input: &[u8]) -> bool {
    let checked = match input.split_first() {
        Some((&RECORD, bytes)) => check_record(bytes),
        Some((&SUPERBLOCK, bytes)) => check_superblock(bytes),
        Some((&CHECKPOINT, bytes)) => decode::<Checkpoint>(bytes).map(drop),
        Some((&FRAME, bytes)) => check_frame(bytes),
        _ => None,
    };
    checked.is_some()
}

pub fn disk_records_samples() -> Vec<Vec<u8>> {
    let (id, geometry) = (ShardId { blob: BlobId::from_bytes([5; 16]), index: 2 }, Geometry::tiny());
    let identity = Identity { cluster: ClusterId(1), disk: DiskId(2) };
    let superblock = Superblock { identity, geometry, size_bytes: DISK_BYTES, salt: SALT, complete: true };
    let slot = Slot { extent: 3, offset: 500, shape: Shape { shard_bytes: 20_000, owner_bytes: 5 } };
    let change = Change { piece: Piece { shard: id, number: 1 }, old: None, new: Some(slot) };
    let frame = Frame { changes: vec![change, change.undone()], wrote_up_to: Some(Head { extent: 3, filled: 8192 }) };
    let samples = [
        (RECORD, encode_record(id, b"owner", b"the data of a shard", Timestamp::from_secs(1))),
        (RECORD, encode_record(id, b"", b"", Timestamp::default())),
        (SUPERBLOCK, superblock.encode()),
        (CHECKPOINT, Checkpoint::empty(&layout()).encode()),
        (FRAME, frame.encode()),
    ];
    samples.into_iter().map(|(kind, bytes)| [vec![kind], bytes].concat()).collect()
}

fn layout() -> Layout {
    Layout::new(Geometry::tiny(), DISK_BYTES, SALT).unwrap()
}

fn encode_record(id: ShardId, owner: &[u8], data: &[u8], written: Timestamp) -> Vec<u8> {
    let shard = NewShard { id, owner: Bytes::copy_from_slice(owner), data: vec![Bytes::copy_from_slice(data)] };
    record::encode(&Geometry::tiny(), shard, written).unwrap()[0].parts.concat()
}

/// The index is taken to expect whatever the header says of itself.
fn check_record(bytes: &[u8]) -> Option<()> {
    let (blob, rest) = bytes.get(1..)?.split_first_chunk::<16>()?;
    let (&[index, number], rest) = rest.split_first_chunk::<2>()?;
    let (shard_bytes, rest) = rest.split_first_chunk::<4>()?;
    let owner_bytes = u16::from_le_bytes(*rest.first_chunk::<2>()?);
    let shape = Shape { shard_bytes: u32::from_le_bytes(*shard_bytes), owner_bytes };
    let shard = ShardId { blob: BlobId::from_bytes(*blob), index };
    let found = Record { piece: Piece { shard, number }, slot: Slot { extent: 0, offset: 0, shape } };
    let size = found.is_inside(&layout()).then(|| found.size(&Geometry::tiny()))?;
    let (head, data) = bytes.split_at_checked(size.header as usize)?;
    let header = found.check_header(head)?;
    if data.len() != size.data as usize || !found.is_intact(size, head, 0, data) {
        return None;
    }
    if number == 0 && size.data == shape.shard_bytes {
        assert_eq!(encode_record(shard, header.owner, data, header.written), bytes);
    }
    Some(())
}

fn check_superblock(bytes: &[u8]) -> Option<()> {
    let superblock = decode::<Superblock>(bytes)?;
    let layout = superblock.layout().ok()?;
    let back = layout.journal_offset(Side::Back);
    assert!(layout.extent_offset(layout.extents) <= back && back < superblock.size_bytes);
    Some(())
}

fn check_frame(bytes: &[u8]) -> Option<()> {
    let (frame, layout) = (decode::<Frame>(bytes)?, layout());
    assert!(frame.changes.len() <= bytes.len());
    for named in frame.changes.iter().flat_map(|change| [change.old_record(), change.new_record()]).flatten() {
        let span = named.is_inside(&layout).then(|| named.span(&layout))?;
        assert!(layout.extent_offset(0) <= span.start && span.end <= layout.journal_offset(Side::Back));
    }
    Some(())
}

/// Whatever decodes comes back from its own envelope, and not from one that is foreign or has a bit flipped.
fn decode<T: Format>(bytes: &[u8]) -> Option<T> {
    let open = |salt: u32, tag: u64, sealed: &[u8]| {
        envelope::open::<T>(salt, tag, sealed).unwrap().map(|value| value.encode())
    };
    let value = T::decode(bytes).ok()?;
    let (encoded, mut sealed) = (value.encode(), envelope::seal(SALT, TAG, &value).to_vec());
    assert_eq!(envelope::claimed_len(TAG, &sealed), Some(sealed.len()));
    assert_eq!(open(SALT + 1, TAG, &sealed), None);
    assert_eq!(open(SALT, TAG + 1, &sealed), None);
    assert_eq!(open(SALT, TAG, &sealed).as_ref(), Some(&encoded));
    sealed[crc32c::crc32c(bytes) as usize % (envelope::HEAD_BYTES + encoded.len())] ^= 1;
    assert_eq!(open(SALT, TAG, &sealed), None);
    Some(value)
}

#[test]
fn mutated_records_are_refused_or_stay_inside_the_disk() {
    ballast_io::sim::check_mutations(&disk_records_samples(), 5000, disk_records);
}
