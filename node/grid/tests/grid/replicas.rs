//! Versions that come from another cluster. The tests carry them across; `tests/test_replication.py` covers the sending.

use crate::bench::{Bench, etag_of, random_body, refusal};
use ballast_catalog::{BucketSetting, Consistency, Versioning};
use ballast_grid::{Conditions, Deleted, ListRequest, Listed, NewObject, Origin, Refusal, Result, Summary, Target};
use ballast_io::{self as io, sim};
use bytes::Bytes;
use std::time::Duration;

/// A version as it travels. A marker has no body.
type Parcel = (Summary, Option<Bytes>);

async fn versioned() -> Bench {
    let bench = Bench::new(1).await;
    bench.configure(BucketSetting::Versioning(Versioning::Enabled)).await;
    bench
}

async fn write(bench: &Bench, origin: Option<Origin>, body: Option<Bytes>) -> Result<Parcel> {
    let target = Target { origin, ..bench.target("k") };
    let Some(bytes) = &body else {
        let deleted = bench.grid.delete_object(&target, None, Conditions::default(), false).await?;
        let Deleted::MarkerAdded(marker) = deleted else { panic!("no marker") };
        return Ok((marker, None));
    };
    let new = NewObject { etag: etag_of(bytes), ..NewObject::default() };
    Ok((bench.grid.put_object(&target, bench.piece(&target, None, bytes).await?, new).await?.summary, body))
}

async fn deliver(bench: &Bench, (summary, body): Parcel) -> Result<Parcel> {
    write(bench, Some(Origin { stamp: summary.stamp, modified: summary.modified }), body).await
}

async fn history(bench: &Bench) -> Vec<(Summary, bool)> {
    let (bucket, consistency) = (&*bench.bucket(), Consistency::StrongSite);
    let request = ListRequest { bucket, consistency, prefix: "", delimiter: "", after_key: "", limit: 1000 };
    let entries = bench.grid.list_versions(request, None).await.unwrap().entries.into_iter();
    entries
        .filter_map(|entry| if let Listed::Key(_, at) = entry { Some((at.summary, at.is_latest)) } else { None })
        .collect()
}

#[test]
fn two_clusters_that_both_write_agree_in_whatever_order_the_versions_arrive() {
    for seed in sim::seeds(8) {
        sim::run(seed, async {
            let (clusters, mut in_transit, mut written) =
                ([versioned().await, versioned().await], Vec::new(), Vec::new());
            while written.len() < 20 || !in_transit.is_empty() {
                if written.len() < 20 && (in_transit.is_empty() || io::random_below(5) < 3) {
                    let (from, body) =
                        (io::random_below(2) as usize, (io::random_below(4) > 0).then(|| random_body(20)));
                    let parcel = write(&clusters[from], None, body).await.unwrap();
                    assert_eq!(history(&clusters[from]).await[0], (parcel.0, true), "a client's write is the latest");
                    written.push(parcel.clone());
                    in_transit.push((1 - from, parcel));
                } else {
                    let (to, parcel) = in_transit.swap_remove(io::random_below(in_transit.len() as u64) as usize);
                    assert_eq!(deliver(&clusters[to], parcel.clone()).await.unwrap(), parcel);
                    assert_eq!(refusal(deliver(&clusters[to], parcel).await), Refusal::ReplicaExists);
                }
            }
            written.sort_by_key(|(summary, _)| std::cmp::Reverse(summary.stamp));
            let expected: Vec<_> =
                written.iter().enumerate().map(|(place, (summary, _))| (*summary, place == 0)).collect();
            for cluster in &clusters {
                assert_eq!(history(cluster).await, expected);
                assert_eq!(cluster.get("k", None).await.ok(), written[0].1);
                let objects = written.iter().filter(|(_, body)| body.is_some()).count();
                assert_eq!(cluster.shards_after_collection().await, objects as u64, "a refused replica leaves nothing");
            }
        });
    }
}

#[test]
fn a_replica_from_a_clock_that_is_far_ahead_is_refused() {
    sim::run(1, async {
        let (source, destination) = (versioned().await, versioned().await);
        let (summary, body) = write(&source, None, Some(random_body(20))).await.unwrap();
        let ahead =
            |minutes: u64| Summary { modified: summary.modified + Duration::from_secs(60 * minutes), ..summary };
        assert_eq!(refusal(deliver(&destination, (ahead(61), body.clone())).await), Refusal::ReplicaFromTheFuture);
        deliver(&destination, (ahead(59), body)).await.unwrap();
    });
}
