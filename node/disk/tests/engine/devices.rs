//! Which devices are taken and which refused, and the engine on a real file.

use crate::rig::{IDENTITY, MIB, Rig, id, put, read_whole};
use ballast_disk::{Disk, Geometry, Options, Probe, Problem, format, offline, probe, wipe};
use ballast_io::{self as io, Device, DeviceFile, NewFile, sim};
use ballast_types::ClusterId;
use std::time::Duration;

#[test]
fn a_device_that_holds_anything_is_refused_untouched_until_it_is_wiped() {
    let marks: [(u64, &[u8], &str); 5] = [
        (0, b"XFSB", "XFS"),
        (1080, b"\x53\xef", "ext4"),
        (512, b"EFI PART", "GPT"),
        (5 * MIB + 17, b"!", "unknown kind, at offset 5242880"),
        (8 * MIB - 1, b"!", "unknown kind"),
    ];
    for (offset, mark, name) in marks {
        sim::run(0, async move {
            let medium = sim::Machine::new().add_disk(8 * MIB);
            let device = Device::from(medium);
            medium.overwrite(offset, mark);
            let before = medium.contents();
            let refusal = format(&device, IDENTITY, Geometry::tiny()).await.unwrap_err().to_string();
            assert!(refusal.contains(name) && refusal.contains("disk format --force"), "{refusal}");
            assert!(Disk::open(device.clone(), Options::tiny()).await.is_err());
            assert!(medium.contents() == before);
            wipe(&device).await.unwrap();
            assert_eq!(probe(&device).await.unwrap(), Probe::Blank);
        });
    }
}

#[test]
fn a_disk_is_admitted_only_to_its_own_cluster() {
    sim::run(0, async {
        let device = Rig::tiny().await.device();
        let found = probe(&device).await.unwrap();
        assert_eq!(found.clone().admit(&device, Some(IDENTITY.cluster)).unwrap(), Some(IDENTITY));
        for cluster in [None, Some(ClusterId(8))] {
            assert!(matches!(found.clone().admit(&device, cluster).unwrap_err().problem, Problem::OtherCluster(_)));
        }
        assert!(format(&device, IDENTITY, Geometry::tiny()).await.is_err());
    });
}

#[test]
fn a_file_system_made_over_a_disk_is_not_healed_away() {
    sim::run(0, async {
        let rig = Rig::tiny().await;
        rig.medium.overwrite(0, b"XFSB");
        assert!(matches!(rig.try_open().await.err().unwrap().problem, Problem::Foreign(_)));
    });
}

#[test]
fn a_newer_superblock_is_refused() {
    sim::run(0, async {
        let rig = Rig::tiny().await;
        let mut block = rig.medium.contents()[..512].to_vec();
        block[16] += 1;
        let body = &block[16..16 + usize::from(block[12])];
        let checksum = crc32c::crc32c_append(crc32c::crc32c(&block[..8]), body);
        block[8..12].copy_from_slice(&checksum.to_le_bytes());
        rig.medium.overwrite(0, &block);
        assert!(matches!(probe(&rig.device()).await.unwrap(), Probe::TooNew(_)));
    });
}

#[test]
fn a_format_that_is_cut_short_leaves_a_blank_device_or_a_disk() {
    let formatted = (0..40).filter(|seed| {
        sim::run(*seed, async {
            let machine = sim::Machine::new();
            let device = Device::from(machine.add_disk(3 * MIB));
            let copy = device.clone();
            let _formatting = machine.spawn(async move { format(&copy, IDENTITY, Geometry::tiny()).await });
            io::sleep(Duration::from_micros(io::random_below(12_000))).await;
            machine.lose_power();
            let was_formatted = probe(&device).await.unwrap() == Probe::Ballast(IDENTITY);
            if !was_formatted {
                format(&device, IDENTITY, Geometry::tiny()).await.unwrap();
            }
            put(&Disk::open(device, Options::tiny()).await.unwrap(), id(1, 1), 10).await.unwrap();
            was_formatted
        })
    });
    assert!((1..40).contains(&formatted.count()));
}

#[test]
fn a_real_file_is_written_from_one_core_read_from_another_and_inspected() {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let file = DeviceFile::create(&directory.path().join("disk"), 64 * MIB, NewFile::Reserved).unwrap();
    let device = Device::from(file.clone());
    let lens = [0, 1, 4096, 70_000, 3 << 20];
    io::block_on(async {
        format(&device, IDENTITY, Geometry::for_size(64 * MIB)).await.unwrap();
        let disk = Disk::open(device.clone(), Options::default()).await.unwrap();
        let (finished, finishing) = io::oneshot::channel();
        let other_core = io::start_core(io::allowed_cpus()[0], async move || {
            for (serial, len) in (0..).zip(lens) {
                let hint = put(&disk, id(1, serial), len).await.unwrap();
                read_whole(&disk, id(1, serial), Some(hint), len).await.unwrap();
                read_whole(&disk, id(1, serial), None, len).await.unwrap();
            }
            _ = finished.send(());
        });
        finishing.await.unwrap();
        other_core.unwrap().join().unwrap().unwrap();
    })
    .unwrap();
    let inspection = offline::inspect(&file).unwrap();
    assert_eq!((inspection.identity, inspection.usage.shards), (IDENTITY, 5));
    let verified = io::block_on(offline::verify(&device, |damage| panic!("{damage}"))).unwrap().unwrap();
    assert_eq!(verified.record_bytes, u64::from(lens.iter().sum::<u32>()));
}
