//! The two back ends give the same answers, and the simulator's faults really happen.

use ballast_io::{
    self as io, Buffer, CoreHandle, Device, DeviceFile, NewFile, OpenError, Worker,
    net::{BoundSocket, Listener, Stream},
    sim,
};
use bytes::Bytes;
use futures::{AsyncReadExt, AsyncWriteExt, future::join_all};
use std::{cell::Cell, collections::BTreeSet, rc::Rc, time::Duration};

fn block(byte: u8) -> Bytes {
    Buffer::copy_of(&[byte; 4096]).freeze()
}

fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

async fn exercise_device(device: Device) {
    // More parts than one system call takes, and more reads than the ring holds.
    device.write(4096, (0..1500).map(|n| block(n as u8)).collect()).await.unwrap();
    device.flush().await.unwrap();
    device.write_durably(0, vec![block(200)]).await.unwrap();
    let reads = join_all((0..1500).map(|n| device.read(4096 + n * 4096, 4096))).await;
    assert!(reads.into_iter().enumerate().all(|(n, read)| read.unwrap() == block(n as u8)));
    assert_eq!(device.read(0, 4096).await.unwrap(), block(200));
    assert!(device.read(512, 4096).await.is_err());
    assert!(device.read(device.size_bytes(), 4096).await.is_err());
    assert!(device.write(0, vec![Buffer::zeroed(8192).freeze().slice(1..4097)]).await.is_err());
}

async fn exercise_tasks_and_network() {
    let listener = Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = listener.local_addr().unwrap();
    let started = Rc::new(Cell::new(false));
    let server = io::spawn_background({
        let started = started.clone();
        async move {
            started.set(true);
            let mut received = Vec::new();
            listener.accept().await.unwrap().0.read_to_end(&mut received).await.unwrap();
            received
        }
    });
    assert!(!started.get());
    let sent: Vec<u8> = (0..3_000_000).map(|n| (n % 251) as u8).collect();
    let mut client = Stream::connect(address).await.unwrap();
    client.write_all(&sent).await.unwrap();
    client.close().await.unwrap();
    assert!(server.await == sent);
    assert_eq!(Worker::new("test", 1).unwrap().run(|| 6 * 7).await, 42);
    assert_eq!(io::timeout(Duration::from_millis(5), std::future::pending::<()>()).await, Err(io::TimedOut));
}

#[test]
fn the_host_reads_writes_and_connects() {
    let directory = scratch();
    let path = directory.path().join("disk");
    let file = DeviceFile::create(&path, 8 << 20, NewFile::Zeroed).unwrap();
    assert!(matches!(DeviceFile::open(&path), Err(OpenError::Busy(_))));
    assert!(DeviceFile::create(&path, 8 << 20, NewFile::Reserved).is_err());
    io::block_on(async {
        exercise_device(file.into()).await;
        exercise_tasks_and_network().await;
    })
    .unwrap();
}

#[test]
fn the_simulator_reads_writes_and_connects() {
    sim::run(1, async {
        exercise_device(sim::Machine::new().add_disk(8 << 20).into()).await;
        exercise_tasks_and_network().await;
    });
}

#[test]
fn a_port_that_another_node_has_is_refused() {
    let first = BoundSocket::bind("127.0.0.1:0".parse().unwrap(), 2).unwrap();
    assert_eq!(first[0].local_addr().unwrap(), first[1].local_addr().unwrap());
    let second = BoundSocket::bind(first[0].local_addr().unwrap(), 2);
    assert_eq!(second.err().map(|error| error.kind()), Some(std::io::ErrorKind::AddrInUse));
}

#[test]
fn a_handle_reaches_a_value_on_another_core() {
    let (handles, handle) = std::sync::mpsc::channel();
    let (stop, stopped) = io::oneshot::channel::<()>();
    let core = io::start_core(io::allowed_cpus()[0], move || async move {
        let counter = Rc::new(Cell::new(0));
        handles.send(CoreHandle::new(counter.clone())).unwrap();
        _ = stopped.await;
        counter.get()
    });
    let handle = handle.recv().unwrap();
    io::block_on(async {
        assert!(handle.local().is_none());
        for expected in 0..1000 {
            assert_eq!(handle.call(|counter| async move { counter.replace(counter.get() + 1) }).await, Ok(expected));
        }
    })
    .unwrap();
    drop(stop);
    assert_eq!(core.unwrap().join().unwrap().unwrap(), 1000);
}

fn after_power_loss(seed: u64) -> (Bytes, Bytes) {
    sim::run(seed, async {
        let machine = sim::Machine::new();
        let device = Device::from(machine.add_disk(1 << 20));
        device.write(0, vec![block(1)]).await.unwrap();
        device.flush().await.unwrap();
        device.write(4096, vec![block(2)]).await.unwrap();
        machine.lose_power();
        (device.read(0, 4096).await.unwrap(), device.read(4096, 4096).await.unwrap())
    })
}

#[test]
fn a_power_cut_keeps_flushed_writes_and_may_lose_or_tear_the_rest() {
    let mut fates = BTreeSet::new();
    for seed in 0..200 {
        let (flushed, unflushed) = after_power_loss(seed);
        assert_eq!(after_power_loss(seed).1, unflushed, "a seed replays its run");
        assert_eq!(flushed, block(1));
        fates.insert((unflushed.contains(&0), unflushed.contains(&2)));
    }
    assert_eq!(fates, [(true, false), (false, true), (true, true)].into());
}

#[test]
fn a_partition_holds_bytes_and_a_kill_closes_the_connection() {
    sim::run(3, async {
        let (client, server) = (sim::Machine::new(), sim::Machine::new());
        let listener = server.spawn(async { Listener::bind("0.0.0.0:80".parse().unwrap()).unwrap() }).await;
        let address = listener.local_addr().unwrap();
        let mut stream = client.spawn(Stream::connect(address)).await.unwrap();
        sim::partition(&[client], &[server]);
        let greeter = server.spawn(async move {
            let (mut stream, _) = listener.accept().await.unwrap();
            stream.write_all(b"hi").await.unwrap();
            std::future::pending::<()>().await;
        });
        let mut greeting = [0; 2];
        assert!(io::timeout(Duration::from_secs(60), stream.read(&mut greeting)).await.is_err());
        sim::heal_all();
        assert_eq!(stream.read(&mut greeting).await.unwrap(), 2);
        server.kill();
        assert_eq!(stream.read(&mut greeting).await.unwrap(), 0);
        assert!(Stream::connect(address).await.is_err());
        drop(greeter);
    });
}
