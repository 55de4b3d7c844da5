//! Multipart uploads, and their races.

use crate::bench::{Bench, SEGMENT_BYTES, etag_of, random_body, read_all, refusal};
use ballast_grid::{Attributes, Conditions, ContentId, ETag, Lock, Part, Refusal, Result, Version};
use ballast_io::{self as io, random_below, sim};
use bytes::Bytes;
use std::time::Duration;

impl Bench {
    pub async fn begin_upload(&self, key: &str) -> ContentId {
        self.grid.create_upload(&self.target(key), Attributes::default(), Lock::default(), None, None).await.unwrap().id
    }

    pub async fn put_part(&self, key: &str, upload: ContentId, number: u16, body: &Bytes) -> Result<Part> {
        let piece = self.piece(&self.target(key), None, body).await?;
        self.grid.put_part(&self.target(key), upload, number, piece, etag_of(body).digest, None).await
    }

    async fn complete(&self, upload: ContentId, parts: &[Part]) -> Result<Version> {
        let etag = ETag { digest: parts[0].digest, parts: parts.len() as u16 };
        let parts = parts.iter().map(|part| (part.number, part.piece)).collect();
        self.grid.complete_upload(&self.target("key"), upload, parts, etag, None, Conditions::default()).await
    }
}

#[test]
fn parts_with_gaps_make_one_object_and_the_unused_ones_go() {
    sim::run(0, async {
        let bench = Bench::new(1).await;
        let upload = bench.begin_upload("key").await;
        let (mut parts, mut whole) = (Vec::new(), Vec::new());
        for (number, len) in [(1, 100), (2, 0), (7, SEGMENT_BYTES + 1), (8, 1), (500, 70 * SEGMENT_BYTES), (10_000, 5)]
        {
            bench.put_part("key", upload, number, &random_body(10)).await.unwrap();
            let body = random_body(len);
            parts.push(bench.put_part("key", upload, number, &body).await.unwrap());
            whole.extend(body);
        }
        bench.put_part("key", upload, 3, &random_body(10)).await.unwrap();
        let made = bench.complete(upload, &parts).await.unwrap();
        assert_eq!(bench.complete(upload, &parts).await.unwrap(), made);
        assert_eq!(refusal(bench.complete(upload, &parts[1..]).await), Refusal::NoSuchUpload);
        assert_eq!(bench.shards_after_collection().await, 1 + 2 + 1 + 70 + 1);
        let usage = bench.grid.bucket_usage(bench.bucket().id).await.unwrap();
        assert_eq!((usage.bytes, usage.upload_bytes), (whole.len() as i64, 0));

        assert!(bench.get("key", None).await.unwrap() == whole);
        let object = bench.grid.object(&bench.target("key"), None).await.unwrap();
        for part in object.parts(0, 100).await.unwrap() {
            for start in [part.start.saturating_sub(1), part.start, part.start + part.size / 2] {
                let end = (start + 3).min(whole.len() as u64);
                assert!(
                    read_all(object.reader(start..end, None)).await.unwrap() == whole[start as usize..end as usize]
                );
            }
        }
        drop(object);
        bench.delete("key", None).await.unwrap();
        assert_eq!(bench.shards_after_collection().await, 0);
    });
}

#[test]
fn complete_abort_and_a_new_part_race_and_the_winner_is_whole() {
    let mut outcomes = std::collections::BTreeSet::new();
    for seed in sim::seeds(40) {
        outcomes.insert(sim::run(seed, async {
            let (bench, body) = (Bench::new(1).await, random_body(SEGMENT_BYTES + 1));
            let upload = bench.begin_upload("key").await;
            let part = bench.put_part("key", upload, 1, &body).await.unwrap();
            let delay = || io::sleep(Duration::from_micros(random_below(8000)));
            let (completed, aborted, _) = futures::future::join3(
                async { (delay().await, bench.complete(upload, &[part]).await).1 },
                async { (delay().await, bench.grid.abort_upload(&bench.target("key"), upload).await).1 },
                bench.put_part("key", upload, 1, &random_body(100)),
            )
            .await;
            assert_ne!(completed.is_ok(), aborted.is_ok());
            assert_eq!(bench.shards_after_collection().await, if completed.is_ok() { 2 } else { 0 });
            assert_eq!(bench.get("key", None).await.ok(), completed.is_ok().then_some(body));
            completed.is_ok()
        }));
    }
    assert!(outcomes.len() == 2 || sim::seeds(40).count() == 1, "each side must win sometimes");
}
