//! Measures the engine alone, on one core: `cargo bench -p ballast-disk -- DIRECTORY`. It makes a 16 GiB file there.

use ballast_disk::{Disk, Geometry, Hint, Identity, NewShard, Options, Priority, format};
use ballast_io::{self as io, Buffer, Device, DeviceFile, NewFile};
use ballast_types::{BlobId, ClusterId, DiskId, ShardId};
use bytes::Bytes;
use futures::{StreamExt, stream};
use std::time::{Duration, Instant};

const DISK_BYTES: u64 = 16 << 30;

fn main() {
    let parent = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let directory = tempfile::tempdir_in(parent.as_deref().unwrap_or(env!("CARGO_TARGET_TMPDIR"))).unwrap();
    let device =
        Device::from(DeviceFile::create(&directory.path().join("disk"), DISK_BYTES, NewFile::Reserved).unwrap());
    io::block_on(async {
        let identity = Identity { cluster: ClusterId(1), disk: DiskId(1) };
        format(&device, identity, Geometry::for_size(DISK_BYTES)).await.unwrap();
        let mut disk = Disk::open(device.clone(), Options::default()).await.unwrap();
        disk = grow(disk, &device).await;
        for (writer, (bytes, count, at_once)) in (0..).zip([(4096, 3000, 1), (4096, 200_000, 64), (4 << 20, 750, 8)]) {
            let hints = put_and_read(&disk, writer, bytes, count, at_once).await;
            disk = restart(disk, &device).await;
            let deletes = hints.chunks(1000).map(|chunk| disk.delete(chunk.iter().map(|(id, _)| *id).collect()));
            measure(
                format!("delete, {count} shards"),
                count,
                0,
                stream::iter(deletes).for_each(async |delete| delete.await.unwrap()),
            )
            .await;
        }
    })
    .unwrap();
}

/// Shows that neither memory nor the time of a restart grows with the number of shards.
async fn grow(mut disk: Disk, device: &Device) -> Disk {
    const STEP: u64 = 500_000;
    for step in 0..4 {
        let put = async |serial| {
            let id = ShardId { blob: BlobId { writer: u64::MAX - serial % 64, serial }, index: 0 };
            let shard = NewShard { id, owner: Bytes::new(), data: vec![Bytes::from_static(b"small")] };
            disk.put(shard, Priority::Client).await.unwrap();
        };
        let puts = stream::iter(step * STEP..(step + 1) * STEP).for_each_concurrent(512, put);
        measure("put, 5 bytes, 512 at once".into(), STEP, 5, puts).await;
        disk = restart(disk, device).await;
    }
    disk
}

/// As after a crash.
async fn restart(disk: Disk, device: &Device) -> Disk {
    drop(disk);
    io::sleep(Duration::from_millis(200)).await;
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap().trim();
    let started = Instant::now();
    let disk = Disk::open(device.clone(), Options::default()).await.unwrap();
    println!("restart with {} shards: {:.0?}; peak memory so far {peak}", disk.usage().shards, started.elapsed());
    disk
}

async fn put_and_read(disk: &Disk, writer: u64, bytes: u32, count: u64, at_once: usize) -> Vec<(ShardId, Hint)> {
    let mut data = Buffer::zeroed(bytes as usize);
    io::fill_random(&mut data);
    let data = data.freeze();
    let puts = stream::iter(0..count).map(async |serial| {
        let id = ShardId { blob: BlobId { writer, serial }, index: 0 };
        let shard = NewShard { id, owner: data.slice(..40), data: vec![data.clone()] };
        (id, disk.put(shard, Priority::Client).await.unwrap())
    });
    let name = |action| format!("{action}, {bytes} bytes, {at_once} at once");
    let mut hints: Vec<_> = measure(name("put"), count, bytes, puts.buffer_unordered(at_once).collect()).await;
    hints.sort_by_cached_key(|_| io::random());
    for (action, use_hint) in [("read by hint", true), ("read by index", false)] {
        let some = &hints[..hints.len().min(50_000)];
        let read = async |&(id, hint)| _ = disk.read(id, use_hint.then_some(hint), 0..bytes).await.unwrap();
        measure(name(action), some.len() as u64, bytes, stream::iter(some).for_each_concurrent(at_once, read)).await;
    }
    hints
}

async fn measure<T>(name: String, count: u64, bytes: u32, work: impl Future<Output = T>) -> T {
    let (started, cpu_before) = (Instant::now(), cpu_time());
    let output = work.await;
    let rate = count as f64 / started.elapsed().as_secs_f64();
    let cpu = (cpu_time() - cpu_before) / count as u32;
    println!("{name:<44} {rate:>8.0}/s {:>6.0} MB/s {cpu:>9.1?} of CPU each", rate * f64::from(bytes) / 1e6);
    output
}

/// Of the whole process, the kernel's io_uring workers included.
fn cpu_time() -> Duration {
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap();
    let ticks: u64 = stat.split(' ').skip(13).take(2).map(|field| field.parse::<u64>().unwrap()).sum();
    Duration::from_millis(ticks * 10)
}
