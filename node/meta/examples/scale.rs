//! Measures one node's metadata at scale: memory, scans after mass deletes, and restart.
//!
//! `scale DIRECTORY MILLIONS` loads that many million keys of 150 bytes, deletes the first million, and ends as
//! SIGKILL would. `scale DIRECTORY` then times the restart.

use ballast_io::{block_on, now, sleep};
use ballast_meta::{
    Logic, LogicError, Logics, Meta, MetaNode, NodeConfig, Options, ReadLevel, Storage, Txn, View, WriteLevel,
};
use ballast_types::NodeId;
use bytes::Bytes;
use std::{error::Error, ops::Range, time::Duration};

const TABLE: u8 = 64;
const KEYS_IN_A_ROW: u32 = 250;
const ROWS_IN_A_MILLION: u32 = 1_000_000 / KEYS_IN_A_ROW;
const VALUE_BYTES: usize = 150;
const PAGE: usize = 1000;

/// A command fills its row with its own bytes, or empties it. A query counts a page of keys.
struct Bulk;

impl Logic for Bulk {
    fn apply(&self, txn: &mut Txn, row: &[u8], command: &[u8]) -> Result<Vec<u8>, LogicError> {
        for (suffix, value) in (0..KEYS_IN_A_ROW).map(u32::to_be_bytes).zip(0..) {
            match command.get(value * VALUE_BYTES..(value + 1) * VALUE_BYTES) {
                Some(value) => txn.put(TABLE, row, &suffix, value),
                None => txn.delete(TABLE, row, &suffix),
            }
        }
        Ok(Vec::new())
    }

    fn query(&self, view: &View, row: &[u8], _: &[u8]) -> Result<Vec<u8>, LogicError> {
        let count = view.scan(TABLE, (row, &[])).take(PAGE).try_fold(0_u32, |count, entry| entry.map(|_| count + 1))?;
        Ok(count.to_string().into())
    }
}

fn row(number: u32) -> Vec<u8> {
    [&[1][..], &number.to_be_bytes()].concat()
}

async fn write_rows(meta: &Meta, rows: Range<u32>, bytes: usize) -> Result<(), Box<dyn Error>> {
    let mut command = vec![0; bytes];
    for number in rows {
        ballast_io::fill_random(&mut command);
        meta.write(&row(number), Bytes::copy_from_slice(&command), WriteLevel::Majority).await?;
    }
    Ok(())
}

/// Reads the first page of each range that starts within the first million keys.
async fn time_first_pages(meta: &Meta, when: &str) -> Result<(), Box<dyn Error>> {
    for span in meta.led_ranges().iter().filter(|span| !span.is_system() && span.start < row(ROWS_IN_A_MILLION)) {
        let began = now();
        let keys = meta.read(&span.start, Bytes::new(), ReadLevel::Linearizable).await?;
        println!("{when}: a first page of {} keys took {:.1?}", keys.escape_ascii(), began.elapsed());
    }
    Ok(())
}

fn peak_memory() -> Result<String, Box<dyn Error>> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    Ok(status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or_default().trim().into())
}

async fn measure(meta: &Meta, millions: u32) -> Result<(), Box<dyn Error>> {
    for million in 0..millions {
        let rows = million * ROWS_IN_A_MILLION..(million + 1) * ROWS_IN_A_MILLION;
        write_rows(meta, rows, KEYS_IN_A_ROW as usize * VALUE_BYTES).await?;
        println!("{} million keys: {} ranges, peak memory {}", million + 1, meta.led_ranges().len(), peak_memory()?);
    }
    time_first_pages(meta, "before the deletes").await?;
    write_rows(meta, 0..ROWS_IN_A_MILLION, 0).await?;
    time_first_pages(meta, "straight after the deletes").await?;
    sleep(Duration::from_secs(1)).await;
    time_first_pages(meta, "a second later").await
}

fn main() -> Result<(), Box<dyn Error>> {
    let (mut arguments, began, options) = (std::env::args().skip(1), now(), Options::default());
    let directory = arguments.next().ok_or("usage: scale DIRECTORY [MILLIONS]")?;
    let millions = arguments.next().map(|text| text.parse()).transpose()?;
    let storage = Storage::open(directory.as_ref(), 1, &options)?;
    block_on(async {
        let config = NodeConfig { node: NodeId(1), storage, logics: Logics::same(Bulk), found: true, options };
        let meta = MetaNode::open(config).await?.start(0, ballast_peer::testing::alone()).await;
        for replica in meta.status().await.replicas {
            let read = || meta.read(&replica.range.span.start, Bytes::new(), ReadLevel::Linearizable);
            while let Err(error) = read().await {
                println!("still replaying after {:.1?}: {error}", began.elapsed());
            }
        }
        println!("every range served after {:.1?}, peak memory {}", began.elapsed(), peak_memory()?);
        match millions {
            Some(millions) => measure(&meta, millions).await,
            None => Ok(()),
        }
    })?
}
