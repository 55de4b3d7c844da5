//! Repair, scrub, drain and rebalancing among the disks of one node.

use crate::bench::{Bench, ORPHAN_GRACE, SEGMENT_BYTES, random_body};
use ballast_catalog::{Change, Ingest, MemberChange, MemberState, Protection, Setting, Settings};
use ballast_io::{self as io, random_below, sim};
use bytes::Bytes;
use std::{collections::BTreeMap, num::NonZeroU32, time::Duration};

const DISK_BYTES: u64 = 8 << 20;

type Objects = BTreeMap<String, Bytes>;

fn stripes(data: u8, parity: u8) -> Settings {
    Settings { protection: Protection::Stripe { data, parity }, rebuild_after_seconds: 30, ..Settings::default() }
}

impl Bench {
    async fn put_some(&self, count: usize) -> Objects {
        let mut objects = Objects::new();
        for number in 0..count {
            let (key, body) = (format!("k{number}"), random_body([700, 20_000, 2 * SEGMENT_BYTES + 5000][number % 3]));
            self.put(&key, &body).await.unwrap();
            objects.insert(key, body);
        }
        objects
    }

    async fn assert_holds(&self, objects: &Objects) {
        for (key, body) in objects {
            assert!(self.get(key, None).await.unwrap() == body, "{key} has changed");
        }
    }

    async fn until(&self, what: &str, is_so: impl AsyncFn() -> bool) {
        let began = io::now();
        while !is_so().await {
            assert!(began.elapsed() < Duration::from_secs(200), "never {what}: {:#?}", self.grid.upkeep_status().await);
            io::sleep(Duration::from_millis(200)).await;
        }
    }

    async fn until_repaired(&self) {
        io::sleep(Duration::from_secs(1)).await;
        self.until("repaired", async || self.grid.repair_backlog().await == 0).await;
    }

    async fn scrub(&self) -> ballast_grid::UpkeepStatus {
        self.grid.start_scrub().await.unwrap();
        let status = async || self.grid.upkeep_status().await.unwrap();
        self.until(
            "scrubbed",
            async || matches!(status().await, it if it.ranges_scrubbing + it.disks_scrubbing + it.mending == 0),
        )
        .await;
        status().await
    }

    async fn add_disk(&mut self) {
        self.disks.push(sim::Machine::new().add_disk(DISK_BYTES));
        self.take_in(self.disks[self.disks.len() - 1]).await;
    }

    async fn set(&self, setting: Setting) {
        self.grid.catalog.change(Change::Setting(setting)).await.unwrap();
    }

    async fn set_state(&self, index: usize, state: MemberState) {
        self.grid.catalog.change(Change::Member(MemberChange::SetDiskState(self.disk_id(index), state))).await.unwrap();
    }

    fn shards_on(&self, index: usize) -> u64 {
        let disks = self.grid.local_disks().into_iter();
        disks.filter(|(id, _)| *id == self.disk_id(index)).map(|(_, disk)| disk.usage().shards).sum()
    }

    /// Flips a bit in each stored copy of `bytes`, up to `most` of them.
    pub fn rot(&self, bytes: &[u8], most: usize) {
        let find = |disk: &sim::Disk| Some((*disk, memchr::memmem::find(&disk.contents(), &bytes[..64])?));
        let places: Vec<_> = self.disks.iter().filter_map(find).take(most).collect();
        assert!(!places.is_empty());
        places.into_iter().for_each(|(disk, offset)| disk.flip_bit(offset as u64 + 10));
    }
}

#[test]
fn a_read_that_meets_rot_has_it_mended() {
    sim::run(0, async {
        let bench = Bench::with(3, DISK_BYTES, stripes(2, 1)).await;
        let objects = bench.put_some(3).await;
        bench.rot(&objects["k1"], 1);
        bench.assert_holds(&objects).await;
        bench.until_repaired().await;
        assert_eq!(bench.scrub().await.scrubbed.damaged, 0);
    });
}

#[test]
fn a_scrub_mends_rotten_and_vanished_shards_and_names_what_it_cannot() {
    sim::run(0, async {
        let bench = Bench::with(3, DISK_BYTES, stripes(2, 1)).await;
        let mut objects = bench.put_some(9).await;
        let (_, disk) = &bench.grid.local_disks()[0];
        let last = disk.list(None, 100).await.unwrap().pop().unwrap();
        disk.delete(vec![last.id]).await.unwrap();
        bench.rot(&objects["k1"], 1);
        bench.rot(&objects.remove("k3").unwrap(), 2);

        let status = bench.scrub().await;
        assert_eq!((status.scrubbed.damaged, status.stuck), (4, 1));
        let casualties = bench.grid.casualties(10).await.unwrap();
        assert!(
            matches!(&casualties[..], [one] if one.bucket == "b" && one.key == "k3" && one.cause.contains("checksum"))
        );
        assert_eq!(bench.grid.repair_backlog().await, 1);

        bench.delete("k3", None).await.unwrap();
        bench.until_repaired().await;
        assert_eq!(bench.scrub().await.scrubbed.damaged, 0);
        bench.disks[1].erase();
        bench.assert_holds(&objects).await;
    });
}

#[test]
fn the_scrub_starts_by_itself_and_keeps_to_its_rate() {
    sim::run(0, async {
        let machine = sim::Machine::new();
        machine
            .spawn(async move {
                let bench = Bench::with(3, DISK_BYTES, Settings { scrub_mib_per_second: 1, ..stripes(2, 1) }).await;
                io::sleep(Duration::from_secs(2)).await;
                let objects = bench.put_some(120).await;
                bench.rot(&objects["k97"], 1);
                let (began, status) = (io::now(), async || bench.grid.upkeep_status().await.unwrap());
                machine.jump_wall_clock(15 * 86_400_000);
                bench.until("found", async || status().await.scrubbed.damaged == 1).await;
                // 200 segments, each counted as 64 KiB.
                assert!(began.elapsed() >= Duration::from_secs(12));
                bench.until_repaired().await;
            })
            .await;
    });
}

#[test]
fn a_missing_disk_is_waited_for_and_then_rebuilt_elsewhere() {
    sim::run(0, async {
        let bench = Bench::with(7, DISK_BYTES, stripes(4, 2)).await;
        let objects = bench.put_some(12).await;
        let (shards, missing) = (bench.shards(), bench.disk_id(0));
        bench.grid.detach_disk(missing);
        let without = bench.shards();
        io::sleep(Duration::from_secs(25)).await;
        assert_eq!(bench.shards(), without);
        bench.until("rebuilt", async || bench.shards() == shards).await;
        bench.until_repaired().await;
        assert_eq!(bench.grid.census(&[missing]).await.unwrap().shards_on(missing), 0);
        bench.disks[1].erase();
        bench.disks[2].erase();
        bench.assert_holds(&objects).await;
    });
}

#[test]
fn with_no_spare_disk_rot_is_still_mended_and_the_rest_waits_for_one() {
    sim::run(0, async {
        let mut bench = Bench::with(6, DISK_BYTES, stripes(4, 2)).await;
        let objects = bench.put_some(6).await;
        let holds_it = |disk: &sim::Disk| memchr::memmem::find(&disk.contents(), &objects["k1"][..64]).is_some();
        let other = bench.disks.iter().position(|disk| !holds_it(disk)).unwrap();
        bench.set_state(other, MemberState::Removed).await;
        bench.grid.detach_disk(bench.disk_id(other));
        bench.rot(&objects["k1"], 1);
        assert_eq!(bench.scrub().await.scrubbed.damaged, 1);
        let status = bench.scrub().await;
        assert!(status.scrubbed.damaged == 0 && status.obstacle.unwrap().contains("needs 6 disks"));
        assert!(bench.grid.repair_backlog().await > 0 && bench.grid.casualties(10).await.unwrap().is_empty());
        bench.add_disk().await;
        bench.until_repaired().await;
        assert_eq!(bench.scrub().await.scrubbed.unchecked, 0);
    });
}

#[test]
fn the_most_endangered_segments_are_mended_first() {
    sim::run(0, async {
        let bench = Bench::with(6, DISK_BYTES, stripes(2, 2)).await;
        for number in 0..200 {
            bench.put(&format!("k{number}"), &random_body(5000)).await.unwrap();
        }
        bench.set(Setting::RepairMibPerSecond(NonZeroU32::MIN)).await;
        let lost = [0, 1].map(|index| bench.disk_id(index));
        for (index, id) in lost.into_iter().enumerate() {
            bench.set_state(index, MemberState::Removed).await;
            bench.grid.detach_disk(id);
        }
        let at_risk = async || {
            let mut keys = 0;
            for index in 2..6 {
                keys += bench.grid.census(&[bench.disk_id(index)]).await.unwrap().unreadable;
            }
            keys
        };
        assert!(at_risk().await > 100);
        bench.until("safe from one more loss", async || at_risk().await == 0).await;
        let census = bench.grid.census(&lost).await.unwrap();
        assert!(census.shards_on(lost[0]) + census.shards_on(lost[1]) > 80);
        bench.until_repaired().await;
    });
}

#[test]
fn objects_with_too_few_disks_left_are_named_and_come_back_with_them() {
    sim::run(0, async {
        let bench = Bench::with(3, DISK_BYTES, stripes(2, 1)).await;
        let body = random_body(9000);
        bench.put("only", &body).await.unwrap();
        let pulled = bench.grid.local_disks()[..2].to_vec();
        pulled.iter().for_each(|(id, _)| bench.grid.detach_disk(*id));
        io::sleep(Duration::from_secs(40)).await;
        assert!(bench.grid.upkeep_status().await.unwrap().obstacle.unwrap().starts_with("b/only: "));
        assert_eq!(bench.grid.casualties(10).await.unwrap()[0].key, "only");
        assert_eq!(bench.grid.census(&[pulled[0].0]).await.unwrap().example.unwrap(), "b/only");
        pulled.into_iter().for_each(|(id, disk)| bench.grid.attach_disk(id, disk));
        bench.until_repaired().await;
        assert!(bench.get("only", None).await.unwrap() == body);
    });
}

#[test]
fn interim_copies_count_as_backlog_at_once_and_become_stripes() {
    sim::run(0, async {
        let bench = Bench::with(6, DISK_BYTES, Settings { ingest: Ingest::DualCommit, ..stripes(4, 2) }).await;
        io::sleep(2 * ORPHAN_GRACE).await;
        let objects = bench.put_some(3).await;
        assert!(bench.grid.repair_backlog().await > 0);
        bench.until_repaired().await;
        assert_eq!(bench.shards_after_collection().await, 3 + 6 + 3 * 6);
        bench.assert_holds(&objects).await;
    });
}

#[test]
fn protection_follows_the_cluster_as_it_grows_and_drains() {
    sim::run(0, async {
        let mut bench = Bench::with(1, DISK_BYTES, Settings::default()).await;
        let objects = bench.put_some(3).await;
        // One small segment and four large ones.
        for (disks, shards) in [(2, 2 + 4 * 2), (3, 2 + 4 * 3), (6, 3 + 4 * 6)] {
            while bench.disks.len() < disks {
                bench.add_disk().await;
            }
            bench.until_repaired().await;
            assert_eq!(bench.shards_after_collection().await, shards);
        }
        for index in 0..5 {
            bench.set_state(index, MemberState::Draining).await;
        }
        bench.until_repaired().await;
        assert_eq!((bench.shards_after_collection().await, bench.shards_on(5)), (5, 5));
        bench.assert_holds(&objects).await;
    });
}

#[test]
fn a_good_copy_is_never_dropped_in_favour_of_a_rotten_one() {
    for seed in sim::seeds(6) {
        sim::run(seed, async {
            let bench =
                Bench::with(3, DISK_BYTES, Settings { protection: Protection::Copies(3), ..Settings::default() }).await;
            let objects = bench.put_some(1).await;
            bench.rot(&objects["k0"], 2);
            bench.set(Setting::Protection(Protection::Copies(1))).await;
            bench.until_repaired().await;
            assert_eq!(bench.shards_after_collection().await, 1);
            bench.assert_holds(&objects).await;
        });
    }
}

#[test]
fn a_new_disk_is_given_its_share() {
    sim::run(0, async {
        let mut bench = Bench::with(4, DISK_BYTES, stripes(2, 1)).await;
        let objects = bench.put_some(200).await;
        let shards = bench.shards();
        bench.add_disk().await;
        let fills = || bench.grid.inventory().disks().map(|disk| disk.fill()).collect::<Vec<_>>();
        let gap = || fills().into_iter().fold(0.0, f64::max) - fills().into_iter().fold(1.0, f64::min);
        bench.until("even", async || gap() < 0.05 && bench.shards() == shards).await;
        bench.assert_holds(&objects).await;
    });
}

#[test]
fn moves_that_race_overwrites_deletes_and_failing_reads_lose_and_leak_nothing() {
    for seed in sim::seeds(8) {
        sim::run(seed, async {
            let bench = Bench::with(6, DISK_BYTES, stripes(2, 1)).await;
            let mut objects = bench.put_some(9).await;
            for protection in [Protection::Copies(3), Protection::Stripe { data: 3, parity: 2 }, Protection::Copies(2)]
            {
                let flaky = bench.disks[random_below(6) as usize];
                flaky.set_faults(sim::DiskFaults {
                    read_error_rate: 0.3,
                    extra_latency: Duration::from_millis(20),
                    ..Default::default()
                });
                bench.set(Setting::Protection(protection)).await;
                for _ in 0..20 {
                    let key = format!("k{}", random_below(9));
                    if random_below(3) == 0 {
                        bench.delete(&key, None).await.unwrap();
                        objects.remove(&key);
                    } else {
                        let body = random_body(1 + random_below(50_000) as usize);
                        bench.put(&key, &body).await.unwrap();
                        objects.insert(key, body);
                    }
                    io::sleep(Duration::from_millis(random_below(100))).await;
                }
                flaky.set_faults(sim::DiskFaults::default());
                bench.assert_holds(&objects).await;
            }
            bench.until_repaired().await;
            let segments: usize = objects.values().map(|body| body.len().div_ceil(SEGMENT_BYTES)).sum();
            bench.until("free of leaks", async || bench.shards() == 2 * segments as u64).await;
            bench.assert_holds(&objects).await;
        });
    }
}
