//! One node on real cores, real files and the real LSM.

use crate::registers::{self, get, swap};
use ballast_io::{allowed_cpus, block_on, start_core, timeout};
use ballast_meta::{Meta, MetaNode, NodeConfig, OpenError, Options, ReadLevel, Storage, WriteLevel};
use ballast_types::NodeId;
use futures::future::join_all;
use std::{env, ops::Range, path::Path, process::Command, time::Duration};

const STAGE: &str = "BALLAST_TEST_STAGE";
const DIRECTORY: &str = "BALLAST_TEST_DIRECTORY";
const STAGE_PASSED: i32 = 42;

/// Runs each stage of the calling test in a process of its own. That ends with no flush and no destructor, and with
/// its helper threads wherever they are, as under SIGKILL.
fn in_processes(stages: usize, stage: impl Fn(usize, &Path)) {
    if let (Ok(number), Some(directory)) = (env::var(STAGE), env::var_os(DIRECTORY)) {
        stage(number.parse().unwrap(), directory.as_ref());
        std::process::exit(STAGE_PASSED);
    }
    let directory = tempfile::tempdir().unwrap();
    for number in 0..stages {
        let mut test = Command::new(env::current_exe().unwrap());
        test.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]);
        let output = test.env(STAGE, number.to_string()).env(DIRECTORY, directory.path()).output().unwrap();
        assert_eq!(
            output.status.code(),
            Some(STAGE_PASSED),
            "stage {number}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}

fn run<T>(
    directory: &Path,
    cores: usize,
    options: Options,
    work: impl AsyncFnOnce(&Meta) -> T,
) -> Result<T, OpenError> {
    let storage = Storage::open(directory, cores, &options)?;
    let config = NodeConfig { node: NodeId(1), storage, logics: registers::logics(), found: true, options };
    let main = async {
        let node = MetaNode::open(config).await?;
        for core in 1..cores {
            let node = node.clone();
            let main = move || async move {
                let _meta = node.start(core, ballast_peer::testing::alone()).await;
                std::future::pending::<()>().await;
            };
            start_core(allowed_cpus()[0], main).unwrap();
        }
        let meta = node.start(0, ballast_peer::testing::alone()).await;
        Ok(timeout(Duration::from_secs(120), work(&meta)).await.expect("the node hangs"))
    };
    block_on(main).unwrap()
}

fn small() -> Options {
    Options { log_bytes: 512 << 10, memtable_bytes: 256 << 10, split_bytes: 64 << 10, ..Options::tiny() }
}

async fn fill(meta: &Meta, registers: Range<u32>, old: u64, new: u64) {
    for group in registers.collect::<Vec<_>>().chunks(20) {
        let swaps = group.iter().map(|register| swap(meta, *register, new, WriteLevel::Majority));
        assert!(join_all(swaps).await.into_iter().all(|found| found == Ok(old)));
    }
}

#[test]
fn keeps_every_write_through_restarts_on_more_and_fewer_cores() {
    in_processes(5, |round, directory| {
        let (cores, round) = ([1, 3, 2, 1, 2][round], round as u64);
        let work = async |meta: &Meta| {
            fill(meta, 0..1000, round, round + 1).await;
            while meta.status().await.replicas.len() < 5 {
                ballast_io::sleep(Duration::from_millis(20)).await;
            }
            let status = meta.status().await;
            assert!((0..cores).all(|core| status.replicas.iter().any(|replica| replica.core == core)), "{status:?}");
        };
        run(directory, cores, small(), work).unwrap();
    });
}

#[test]
fn refuses_to_start_without_its_store_or_its_log_until_told_to_salvage() {
    in_processes(6, |stage, directory| {
        let (store, aside) = (directory.join("store"), directory.join("aside"));
        let options = Options { log_bytes: 512 << 10, salvage: stage == 4, ..Options::default() };
        match stage {
            1 => std::fs::rename(&store, &aside).unwrap(),
            2 => std::fs::remove_dir_all(&store).and_then(|()| std::fs::rename(&aside, &store)).unwrap(),
            3 => std::fs::remove_file(directory.join("log-0")).unwrap(),
            _ => {}
        }
        let outcome = run(directory, 1, options, async |meta| {
            fill(meta, 0..10, if stage == 0 { 0 } else { 7 }, 7).await;
            meta.hand_over().await;
            get(meta, 5, ReadLevel::Linearizable).await
        });
        match stage {
            1 | 3 => assert!(matches!(outcome, Err(OpenError::LostState(_))), "{outcome:?}"),
            _ => assert_eq!(outcome.unwrap(), Ok(7)),
        }
    });
}

#[test]
fn a_directory_in_use_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let first = Storage::open(directory.path(), 1, &small()).unwrap();
    assert!(first.is_blank());
    let second = Storage::open(directory.path(), 1, &small());
    assert!(matches!(second, Err(OpenError::File(ballast_io::OpenError::Busy(_)))));
}
