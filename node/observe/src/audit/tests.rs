use super::{outbox::MOST_HELD_BYTES, record::MAX_TEXT_BYTES, *};
use crate::RequestId;
use ballast_io::{sim, sleep};
use ballast_types::TenantId;
use serde_json::{Value, json};
use std::{fs, io::Write, path::Path};

fn options(directory: &Path) -> Options {
    Options { directory: directory.into(), records_reads: true, file_bytes: 1 << 30, files: 4, min_free_bytes: 0 }
}

fn on_a_core(log: &AuditLog, work: impl Future<Output = ()> + 'static) {
    let _attached = log.attach();
    sim::run(1, work);
}

async fn numbered(stream: Stream, count: u64) {
    for number in 0..count {
        if let Some(mut record) = begin(stream, "test") {
            record.number("number", number);
        }
    }
}

fn run_once(options: Options, work: impl Future<Output = ()> + 'static) -> AuditLog {
    let log = AuditLog::open(options).unwrap();
    on_a_core(&log, work);
    log.close();
    log
}

fn records(path: impl AsRef<Path>) -> Vec<Value> {
    fs::read_to_string(path).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn any_text_stays_inside_its_field() {
    const KEY: &str = "a\"},\n{\"type\":\"admin\\\0é";
    let directory = tempfile::tempdir().unwrap();
    let write = async {
        let mut record = begin(Stream::Writes, "s3").unwrap();
        record.text("key", KEY).text("long", &"€".repeat(MAX_TEXT_BYTES)).optional("empty", Some(""));
        record.tenant("tenant", TenantId(42)).client([10, 0, 200, 7].into());
    };
    run_once(options(directory.path()), RequestId(0xab).scope(write));
    let mut found = records(directory.path().join("writes.jsonl"));
    assert_eq!((found.len(), &found[0]["event"], &found[2]["event"]), (3, &json!("started"), &json!("stopped")));
    assert_eq!(found[1]["time"].take().as_str().unwrap().len(), "2020-08-10T21:46:00.000Z".len());
    let wanted = json!({
        "time": null, "type": "s3", "request_id": "00000000000000AB", "key": KEY, "long": "€".repeat(MAX_TEXT_BYTES / 3),
        "tenant": "00000000000000000042", "client": "10.0.200.7",
    });
    assert_eq!(found[1], wanted);
}

#[test]
fn rotation_keeps_the_newest_records_within_the_bound_and_spares_other_streams() {
    let directory = tempfile::tempdir().unwrap();
    let work = async {
        numbered(Stream::Admin, 1).await;
        numbered(Stream::Reads, 2000).await;
    };
    let log = run_once(Options { file_bytes: 4096, ..options(directory.path()) }, work);
    assert_eq!(log.totals(Stream::Reads), Totals { written: 2000, dropped: 0 });
    let mut paths: Vec<_> = fs::read_dir(directory.path()).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.file_name().unwrap().to_str().unwrap().starts_with("reads."));
    paths.sort();
    assert_eq!(paths.len(), 4);
    assert!(paths.iter().all(|path| fs::metadata(path).unwrap().len() <= 4096));
    let numbers: Vec<_> = paths.iter().flat_map(records).filter_map(|record| record["number"].as_u64()).collect();
    assert!(numbers.len() > 150 && numbers.iter().copied().eq(2000 - numbers.len() as u64..2000));
    assert_eq!(records(directory.path().join("admin.jsonl"))[1]["number"], 0);
}

#[test]
fn a_stalled_writer_holds_up_no_core_and_every_record_is_written_or_counted() {
    const MADE: u64 = 200_000;
    let directory = tempfile::tempdir().unwrap();
    let (log, queue) = AuditLog::without_writer(true);
    let attached = log.attach();
    sim::run(1, async {
        numbered(Stream::Reads, MADE).await;
        numbered(Stream::Admin, 1).await;
        sleep(Duration::from_secs(1)).await;
    });
    let dropped = log.totals(Stream::Reads).dropped;
    assert!(dropped > 0);

    let writer = Writer::open(options(directory.path()), log.shared.clone()).unwrap();
    std::thread::spawn(move || writer.run(&queue));
    drop(attached);
    log.close();
    assert_eq!(log.totals(Stream::Reads), Totals { written: MADE - dropped, dropped });
    assert_eq!(log.totals(Stream::Admin), Totals { written: 1, dropped: 0 });
    let path = directory.path().join("reads.jsonl");
    assert!(fs::metadata(&path).unwrap().len() < 10 * MOST_HELD_BYTES as u64);
    let (own, made): (Vec<_>, Vec<_>) = records(path).into_iter().partition(|record| record["type"] == "log");
    assert_eq!((made.len() as u64, &own[1]["records"]), (MADE - dropped, &json!(dropped)));
}

#[test]
fn a_start_after_a_crash_mends_the_file_and_says_so() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("writes.jsonl");
    run_once(options(directory.path()), numbered(Stream::Writes, 1));
    run_once(options(directory.path()), async {});
    let mut file = fs::File::options().append(true).open(&path).unwrap();
    file.write_all(&[b"{\"number\":1}\n{\"numb".as_slice(), &vec![0; 600_000]].concat()).unwrap();
    run_once(options(directory.path()), async {});
    let starts: Vec<_> = records(&path).iter().filter_map(|record| record["after_unclean_stop"].as_bool()).collect();
    assert_eq!(starts, [false, false, true]);
}

#[test]
fn with_no_room_the_log_still_opens_and_counts_what_it_drops() {
    let directory = tempfile::tempdir().unwrap();
    let log = run_once(Options { min_free_bytes: u64::MAX, ..options(directory.path()) }, numbered(Stream::Writes, 7));
    assert_eq!(log.totals(Stream::Writes), Totals { written: 0, dropped: 7 });
    assert!(records(directory.path().join("writes.jsonl")).is_empty());
}
