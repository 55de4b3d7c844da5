//! What reads cost, what hints can and cannot do, and requests that are refused.

use crate::rig::{MIB, Rig, contents, id, put, read_whole, shard};
use ballast_disk::{DiskError, Geometry, NewShard, Options, Priority};
use ballast_io::sim;
use bytes::Bytes;

#[test]
fn a_hint_makes_a_whole_shard_one_read_and_a_range_costs_only_its_blocks() {
    sim::run(0, async {
        let rig = Rig::new(8 << 30, Geometry::for_size(8 << 30), Options::default()).await;
        let disk = rig.open().await;
        let cost = async |serial, hint, len, range: std::ops::Range<u32>| {
            let before = rig.medium.reads_and_bytes_read();
            let parts = disk.read(id(1, serial), Some(hint), range.clone()).await.unwrap();
            assert!(parts.concat() == contents(id(1, serial), len)[range.start as usize..range.end as usize]);
            let after = rig.medium.reads_and_bytes_read();
            (after.0 - before.0, after.1 - before.1)
        };
        let small = put(&disk, id(1, 0), 4096).await.unwrap();
        assert_eq!(cost(0, small, 4096, 0..4096).await, (1, 8192));
        let large = put(&disk, id(1, 2), 4 << 20).await.unwrap();
        assert_eq!(cost(2, large, 4 << 20, 0..4 << 20).await, (1, 4 * MIB + 4 * 4096));
        assert_eq!(cost(2, large, 4 << 20, 3_000_000..3_000_010).await, (2, 4096 + 65_536));
    });
}

#[test]
fn a_hint_never_yields_another_shard() {
    sim::run(0, async {
        let disk = Rig::tiny().await.open().await;
        let first = put(&disk, id(1, 0), 900).await.unwrap();
        put(&disk, id(1, 3), 900).await.unwrap();
        read_whole(&disk, id(1, 3), Some(first), 900).await.unwrap();
        assert_eq!(read_whole(&disk, id(1, 6), Some(first), 900).await, Err(DiskError::Missing));
    });
}

#[test]
fn a_stale_hint_does_not_follow_into_an_object_that_imitates_a_record() {
    sim::run(0, async {
        let rig = Rig::tiny().await;
        let disk = rig.open().await;
        put(&disk, id(1, 0), 500).await.unwrap();
        let hint = put(&disk, id(1, 1), 500).await.unwrap();
        // A shard that takes the first one's place, and whose data is an image of the second's record.
        let start = rig.find(id(1, 0)) as usize;
        let imitation = Bytes::from(rig.medium.contents()).slice(start..start + 16_000);
        disk.delete(vec![id(1, 0), id(1, 1)]).await.unwrap();
        for serial in 0.. {
            let shard = NewShard { id: id(2, serial), owner: Bytes::new(), data: vec![imitation.clone()] };
            disk.put(shard, Priority::Client).await.unwrap();
            let first_block = rig.device().read(start as u64 / 4096 * 4096, 4096).await.unwrap();
            if first_block[1..].starts_with(&id(2, serial).blob.to_bytes()) {
                break;
            }
            assert!(serial < 1000, "the first extent is never used again");
            disk.delete(vec![id(2, serial)]).await.unwrap();
        }
        assert!(rig.medium.contents()[start..].starts_with(&imitation));
        assert_eq!(read_whole(&disk, id(1, 1), Some(hint), 500).await, Err(DiskError::Missing));
    });
}

#[test]
fn bad_requests_are_refused_and_change_nothing() {
    sim::run(0, async {
        let disk = Rig::tiny().await.open().await;
        let hint = put(&disk, id(1, 0), 100).await.unwrap();
        assert_eq!(put(&disk, id(1, 0), 200).await, Err(DiskError::Exists));
        let too_long = disk.geometry().max_shard_bytes() + 1;
        assert!(matches!(put(&disk, id(1, 1), too_long).await, Err(DiskError::Invalid(_))));
        let long_owner = NewShard { owner: vec![0; 1201].into(), ..shard(id(1, 2), 1) };
        assert!(matches!(disk.put(long_owner, Priority::Client).await, Err(DiskError::Invalid(_))));
        for (start, end) in [(0, 101), (60, 50), (u32::MAX, u32::MAX)] {
            assert!(matches!(disk.read(id(1, 0), Some(hint), start..end).await, Err(DiskError::Invalid(_))));
        }
        disk.delete(vec![id(9, 9), id(9, 9)]).await.unwrap();
        assert_eq!(disk.usage().shards, 1);
        read_whole(&disk, id(1, 0), None, 100).await.unwrap();
    });
}
