//! Random operations on a bucket, with every answer compared to a plain model's.

use crate::bench::{Bench, SEGMENT_BYTES, etag_of, random_body, read_all, refusal};
use ballast_catalog::{BucketSetting, Consistency, Versioning};
use ballast_grid::{Conditions, Deleted, ETagMatch, ListRequest, Listed, NewObject, Refusal, Summary, VersionId};
use ballast_io::{random_below, sim};
use bytes::Bytes;
use std::collections::BTreeMap;

const KEYS: [&str; 12] = ["a", "a/", "a/b", "a/b/c", "a//b", "a+", "a1", "/a", "b/\0", "b/é", "b/é/x", "c"];

fn pick<T: Copy>(choices: &[T]) -> T {
    choices[random_below(choices.len() as u64) as usize]
}

/// Each key's versions, newest first. A marker has no body.
#[derive(Default)]
struct Model(BTreeMap<&'static str, Vec<(VersionId, Option<Bytes>)>>);

impl Model {
    fn versions(&self, key: &str) -> &[(VersionId, Option<Bytes>)] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    fn current(&self, key: &str) -> Option<&Bytes> {
        self.versions(key).first()?.1.as_ref()
    }

    fn add(&mut self, key: &'static str, made: Summary, versioning: Versioning, body: Option<Bytes>) {
        assert_eq!(made.is_null, versioning != Versioning::Enabled);
        self.remove(key, made.id());
        self.0.entry(key).or_default().insert(0, (made.id(), body));
    }

    fn remove(&mut self, key: &'static str, id: VersionId) -> bool {
        let versions = self.0.entry(key).or_default();
        versions.extract_if(.., |(other, _)| *other == id).count() > 0
    }

    fn some_id(&self, key: &str) -> VersionId {
        pick(&self.versions(key).iter().map(|(id, _)| *id).chain([VersionId::Null]).collect::<Vec<_>>())
    }

    /// What a whole listing of these entries shows.
    fn listing<T>(entries: impl Iterator<Item = (&'static str, T)>, prefix: &str, delimiter: &str) -> Vec<Listed<T>> {
        let mut listed = Vec::new();
        for (key, item) in entries.filter(|(key, _)| key.starts_with(prefix)) {
            match key[prefix.len()..].find(delimiter).filter(|_| !delimiter.is_empty()) {
                None => listed.push(Listed::Key(key.into(), item)),
                Some(at) => {
                    let common = &key[..prefix.len() + at + delimiter.len()];
                    if !matches!(listed.last(), Some(Listed::CommonPrefix(last)) if last == common) {
                        listed.push(Listed::CommonPrefix(common.into()));
                    }
                }
            }
        }
        listed
    }
}

async fn put(bench: &Bench, model: &mut Model, key: &'static str) {
    let body = random_body(pick(&[0, 20, 3000, SEGMENT_BYTES, 2 * SEGMENT_BYTES + 17]));
    let current = model.current(key);
    let (conditions, expected) = match random_below(6) {
        0 => (
            Conditions { if_none_match: Some(ETagMatch::Any), ..Conditions::default() },
            current.map(|_| Refusal::PreconditionFailed),
        ),
        1 => {
            let etag = etag_of(current.map_or(b"none", |body| body)).to_string();
            let if_match = Some(ETagMatch::OneOf(vec![etag]));
            (Conditions { if_match, ..Conditions::default() }, current.is_none().then_some(Refusal::NoSuchKey))
        }
        _ => (Conditions::default(), None),
    };
    let outcome = bench.put_with(key, &body, NewObject { conditions, ..NewObject::default() }).await;
    match expected {
        Some(expected) => assert_eq!(refusal(outcome), expected),
        None => model.add(key, outcome.unwrap().summary, bench.bucket().versioning, Some(body)),
    }
}

async fn copy_in_place(bench: &Bench, model: &mut Model, key: &'static str) {
    let id = model.some_id(key);
    if let Some((_, Some(body))) = model.versions(key).iter().find(|(other, _)| *other == id).cloned() {
        let source = bench.grid.object(&bench.target(key), Some(id)).await.unwrap();
        let copy = bench.grid.copy_in_place(&source, NewObject { etag: etag_of(&body), ..NewObject::default() }).await;
        model.add(key, copy.unwrap().summary, bench.bucket().versioning, Some(body));
    }
}

async fn delete(bench: &Bench, model: &mut Model, key: &'static str, id: Option<VersionId>) {
    let versioning = bench.bucket().versioning;
    match bench.delete(key, id).await.unwrap() {
        Deleted::MarkerAdded(marker) => {
            assert!(id.is_none() && versioning != Versioning::Off);
            model.add(key, marker, versioning, None);
        }
        outcome => {
            assert!(id.is_some() || versioning == Versioning::Off);
            assert_eq!(model.remove(key, id.unwrap_or(VersionId::Null)), outcome != Deleted::Nothing);
        }
    }
}

async fn check_read(bench: &Bench, model: &Model, key: &str) {
    let id = pick(&[None, Some(model.some_id(key))]);
    let expected = model.versions(key).iter().find(|(other, _)| id.is_none_or(|id| id == *other));
    let found = bench.grid.object(&bench.target(key), id).await;
    match expected {
        None => assert_eq!(refusal(found), if id.is_some() { Refusal::NoSuchVersion } else { Refusal::NoSuchKey }),
        Some((id, None)) => assert!(matches!(refusal(found), Refusal::DeleteMarker(marker) if marker.id() == *id)),
        Some((_, Some(body))) => {
            let start = random_below(body.len() as u64 + 1);
            let end = start + random_below(body.len() as u64 - start + 1);
            let object = found.unwrap();
            for span in [start..end, 0..body.len() as u64] {
                let read = read_all(object.reader(span.clone(), None)).await.unwrap();
                assert!(read == body[span.start as usize..span.end as usize], "{key:?} at {span:?}");
            }
        }
    }
}

fn name<T>(entry: &Listed<T>) -> String {
    let (Listed::Key(name, _) | Listed::CommonPrefix(name)) = entry;
    name.clone()
}

fn map_items<T, U>(entries: Vec<Listed<T>>, map: impl Fn(T) -> U) -> impl Iterator<Item = Listed<U>> {
    entries.into_iter().map(move |entry| match entry {
        Listed::Key(key, item) => Listed::Key(key, map(item)),
        Listed::CommonPrefix(prefix) => Listed::CommonPrefix(prefix),
    })
}

async fn check_listings(bench: &Bench, model: &Model) {
    let (prefix, delimiter) = (pick(&["", "", "a", "a/", "b/", "d"]), pick(&["", "/", "/b", "é"]));
    let (bucket, consistency, limit) = (&bench.bucket(), Consistency::StrongGlobal, pick(&[1, 2, 5, 1000]));
    let request = ListRequest { bucket, consistency, prefix, delimiter, after_key: "", limit };

    let mut listed = Vec::new();
    loop {
        let after_key = &listed.last().map(name).unwrap_or_default();
        let page = bench.grid.list_objects(ListRequest { after_key, ..request }).await.unwrap();
        assert!(page.entries.len() <= limit && (listed.is_empty() || !page.entries.is_empty()));
        listed.extend(map_items(page.entries, |summary| summary.size as usize));
        if !page.is_truncated {
            break;
        }
    }
    let objects = model.0.keys().filter_map(|key| Some((*key, model.current(key)?.len())));
    assert_eq!(listed, Model::listing(objects, prefix, delimiter), "{prefix:?} by {delimiter:?}");

    let mut listed: Vec<Listed<(VersionId, bool, bool)>> = Vec::new();
    loop {
        let after_key = &listed.last().map(name).unwrap_or_default();
        let after = if let Some(Listed::Key(_, (id, ..))) = listed.last() { Some(*id) } else { None };
        let page = bench.grid.list_versions(ListRequest { after_key, ..request }, after).await.unwrap();
        listed.extend(map_items(page.entries, |it| (it.summary.id(), it.summary.is_marker, it.is_latest)));
        if !page.is_truncated {
            break;
        }
    }
    let versions = model.0.iter().flat_map(|(key, versions)| {
        versions.iter().enumerate().map(|(depth, (id, body))| (*key, (*id, body.is_none(), depth == 0)))
    });
    assert_eq!(listed, Model::listing(versions, prefix, delimiter), "{prefix:?} by {delimiter:?}");

    let usage = bench.grid.bucket_usage(bucket.id).await.unwrap();
    let sizes: Vec<_> = model.0.values().flatten().filter_map(|(_, body)| Some(body.as_ref()?.len() as i64)).collect();
    assert_eq!((usage.objects, usage.bytes), (sizes.len() as i64, sizes.iter().sum()));
}

#[test]
fn a_bucket_agrees_with_its_model_and_gives_all_of_its_space_back() {
    for seed in sim::seeds(12) {
        sim::run(seed, async move {
            let (bench, mut model) = (Bench::new([1, 2, 3][seed as usize % 3]).await, Model::default());
            for step in 0..250 {
                let key = pick(&KEYS);
                match random_below(20) {
                    0..=5 => put(&bench, &mut model, key).await,
                    6..=7 => copy_in_place(&bench, &mut model, key).await,
                    8..=9 => delete(&bench, &mut model, key, None).await,
                    10..=11 => {
                        let id = model.some_id(key);
                        delete(&bench, &mut model, key, Some(id)).await;
                    }
                    12..=15 => check_read(&bench, &model, key).await,
                    16..=18 => check_listings(&bench, &model).await,
                    _ if step < 60 => _ = bench.shards_after_collection().await,
                    _ => {
                        bench
                            .configure(BucketSetting::Versioning(pick(&[Versioning::Enabled, Versioning::Suspended])))
                            .await
                    }
                }
            }
            bench.shards_after_collection().await;
            for key in KEYS {
                while !model.versions(key).is_empty() {
                    check_read(&bench, &model, key).await;
                    let id = model.some_id(key);
                    delete(&bench, &mut model, key, Some(id)).await;
                }
            }
            check_listings(&bench, &model).await;
            assert_eq!(bench.shards_after_collection().await, 0);
            bench.grid.delete_bucket(&bench.bucket()).await.unwrap();
        });
    }
}
