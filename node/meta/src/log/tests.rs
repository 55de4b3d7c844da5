//! The ring against a list of frames, through power cuts.

use super::{LogError, Ring, Room};
use ballast_io::{Device, random_below, sim, sleep};
use std::{cell::RefCell, rc::Rc, time::Duration};

#[derive(Default)]
struct Model {
    /// From the last checkpoint that is known to be durable.
    acknowledged: Vec<Vec<u8>>,
    in_flight: Option<(Vec<u8>, Room)>,
}

async fn write_for_ever(mut ring: Ring, model: Rc<RefCell<Model>>) {
    loop {
        let frame = ballast_io::random().to_le_bytes().repeat(1 + random_below(1500) as usize);
        let room = if ring.has_room(frame.len(), Room::Ordinary) { Room::Ordinary } else { Room::Checkpoint };
        if !ring.has_room(frame.len(), room) {
            return;
        }
        model.borrow_mut().in_flight = Some((frame.clone(), room));
        ring.append(&frame, room).await.unwrap();
        let mut model = model.borrow_mut();
        if room == Room::Checkpoint {
            model.acknowledged.clear();
        }
        model.acknowledged.push(frame);
        model.in_flight = None;
    }
}

#[test]
fn a_power_cut_keeps_each_acknowledged_frame_and_at_most_one_more() {
    for seed in sim::seeds(30) {
        sim::run(seed, async {
            let machine = sim::Machine::new();
            let device = Device::from(machine.add_disk(32 * 4096));
            let model = Rc::new(RefCell::new(Model::default()));
            for _ in 0..20 {
                let mut ring = Ring::open(device.clone()).await.unwrap();
                let mut found = Vec::new();
                let keep = |frame: &[u8]| {
                    found.push(frame.to_vec());
                    Ok(())
                };
                ring.read_frames(keep).await.unwrap();
                let Model { mut acknowledged, in_flight } = model.take();
                if let Some((frame, room)) = in_flight.filter(|(frame, _)| found.last() == Some(frame)) {
                    if room == Room::Checkpoint {
                        acknowledged.clear();
                    }
                    acknowledged.push(frame);
                }
                assert!(found.ends_with(&acknowledged));
                model.borrow_mut().acknowledged = found.pop().into_iter().collect();
                machine.spawn(write_for_ever(ring, model.clone())).detach();
                sleep(Duration::from_micros(random_below(10_000))).await;
                if random_below(4) == 0 { machine.kill() } else { machine.lose_power() }
            }
        });
    }
}

/// A ring of 32 blocks. Each frame has the given number of blocks, and is filled with its place in the list.
async fn ring_with_spoiled_blocks(frames: &[(usize, Room)], spoiled_slots: &[u64]) -> Device {
    let disk = sim::Machine::new().add_disk(32 * 4096);
    let mut ring = Ring::open(Device::from(disk)).await.unwrap();
    for (place, &(blocks, room)) in frames.iter().enumerate() {
        let frame = vec![place as u8; blocks * 4000];
        assert!(ring.has_room(frame.len(), room));
        ring.append(&frame, room).await.unwrap();
    }
    spoiled_slots.iter().for_each(|slot| disk.flip_bit(slot * 4096 + 100));
    Device::from(disk)
}

async fn places_found_at_a_start(device: &Device) -> Result<Vec<u8>, LogError> {
    let mut found = Vec::new();
    let keep = |frame: &[u8]| {
        found.push(frame[0]);
        Ok(())
    };
    Ring::open(device.clone()).await?.read_frames(keep).await?;
    Ok(found)
}

#[test]
fn damage_before_a_torn_frame_is_refused_at_every_start() {
    sim::run(1, async {
        let frames = [(1, Room::Ordinary), (2, Room::Ordinary), (2, Room::Ordinary)];
        let device = ring_with_spoiled_blocks(&frames, &[2, 4]).await;
        for _ in 0..2 {
            assert!(matches!(places_found_at_a_start(&device).await, Err(LogError::Damaged { .. })));
        }
    });
}

#[test]
fn a_checkpoint_cuts_the_log_once_it_is_whole_whatever_becomes_of_the_next_frame() {
    sim::run(1, async {
        // The last frame wraps, over the start of the first.
        let frames = [(24, Room::Ordinary), (6, Room::Checkpoint), (4, Room::Ordinary)];
        for (written, torn_slot, left) in [(3, 1, 1), (2, 25, 0)] {
            let device = ring_with_spoiled_blocks(&frames[..written], &[torn_slot]).await;
            for _ in 0..2 {
                assert_eq!(places_found_at_a_start(&device).await.unwrap(), [left]);
            }
        }
    });
}
