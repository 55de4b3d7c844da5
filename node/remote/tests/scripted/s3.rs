//! What Amazon's reference says that S3 may answer.

use crate::server::{Server, answer, error};
use ballast_io::{self as io, sim};
use ballast_remote::{CloudStore, RemoteError, RestoreTier, S3Client, S3Store};
use std::time::Duration;

fn store(server: &Server) -> S3Store {
    let client = S3Client::new(&server.address, "us-east-1", "key", b"secret").unwrap();
    S3Store { client, bucket: "pool".into(), storage_class: None }
}

fn ok(headers: &[&str]) -> String {
    answer(200, headers, "")
}

async fn put(server: &Server) -> Result<(), RemoteError> {
    store(server).put("name", vec!["bytes".into()]).await
}

#[test]
fn passing_faults_are_tried_again_whatever_status_they_come_with() {
    let in_a_slow_200 = answer(200, &[], "<?xml version=\"1.0\"?>\n   \n<Error><Code>InternalError</Code></Error>");
    let cut_short = answer(200, &["content-length: 9"], "<Err");
    let coded = [
        (503, "SlowDown"),
        (200, "SlowDown"),
        (409, "OperationAborted"),
        (400, "RequestTimeout"),
        (400, "IncompleteBody"),
    ];
    for fault in coded.map(|(status, code)| error(status, code)).into_iter().chain([in_a_slow_200, cut_short]) {
        sim::run(0, async move {
            let server = Server::start([fault.clone(), ok(&[]), ok(&["content-length: 5"])]);
            assert_eq!(put(&server).await, Ok(()), "{fault}");
            assert_eq!(server.asked(), ["put /pool/name", "put /pool/name", "head /pool/name"], "{fault}");
        });
    }
}

#[test]
fn a_refusal_is_not_tried_again_even_inside_a_200() {
    for (status, code) in [(403, "AccessDenied"), (200, "EntityTooSmall"), (400, "MetadataTooLarge")] {
        sim::run(0, async move {
            let server = Server::start([error(status, code), ok(&[])]);
            assert!(put(&server).await.is_err_and(|error| error.has_code(code) && !error.is_transient()));
            assert_eq!(server.asked().len(), 1);
        });
    }
}

#[test]
fn a_redirect_is_never_followed() {
    sim::run(0, async {
        let elsewhere = Server::start([ok(&[])]);
        let redirect = answer(307, &[&format!("location: {}", elsewhere.address.url)], "");
        assert!(put(&Server::start(vec![redirect; 3])).await.is_err_and(|error| error.is_transient()));
        assert!(elsewhere.asked().is_empty());
    });
}

#[test]
fn a_service_that_asks_for_a_pause_gets_it() {
    sim::run(0, async {
        let (server, began) = (Server::start([answer(429, &["retry-after: 7"], ""), answer(204, &[], "")]), io::now());
        store(&server).delete("name").await.unwrap();
        assert!(began.elapsed() >= Duration::from_secs(7));

        let server = Server::start([answer(503, &["retry-after: 3600"], ""), answer(204, &[], "")]);
        assert!(store(&server).delete("name").await.is_err_and(|error| error.is_transient()));
        assert_eq!(server.asked().len(), 1);
    });
}

#[test]
fn an_upload_that_is_not_there_whole_has_failed() {
    for head in [ok(&["content-length: 4"]), answer(404, &[], "")] {
        sim::run(0, async {
            assert!(matches!(put(&Server::start([ok(&[]), head])).await, Err(RemoteError::BadAnswer(_))));
        });
    }
}

#[test]
fn a_range_that_was_ignored_is_not_taken_for_the_bytes() {
    sim::run(0, async {
        let server = Server::start([answer(200, &[], "ab"), answer(206, &[], "a")]);
        for _ in 0..2 {
            assert!(matches!(store(&server).get("name", 2..4).await, Err(RemoteError::BadAnswer(_))));
        }
    });
}

#[test]
fn a_delete_in_a_versioned_bucket_removes_every_page_of_versions_and_no_other_key() {
    let page = |is_truncated: bool, entries: &[(&str, &str, &str)]| {
        let entry = |(kind, key, id): &(&str, &str, &str)| {
            format!("<{kind}><Key>{key}</Key><VersionId>{id}</VersionId></{kind}>")
        };
        let entries: String = entries.iter().map(entry).collect();
        answer(
            200,
            &[],
            &format!("<ListVersionsResult><IsTruncated>{is_truncated}</IsTruncated>{entries}</ListVersionsResult>"),
        )
    };
    let deleted = || answer(204, &["x-amz-delete-marker: true"], "");
    let first = page(true, &[("DeleteMarker", "name", "3")]);
    let second = page(false, &[("Version", "name", "2"), ("Version", "name2", "1")]);
    let server = Server::start([deleted(), first, deleted(), second, deleted()]);
    sim::run(0, async move {
        store(&server).delete("name").await.unwrap();
        let list = "get /pool?prefix=name&versions=";
        assert_eq!(
            server.asked(),
            ["delete /pool/name", list, "delete /pool/name?versionid=3", list, "delete /pool/name?versionid=2"]
        );
    });
}

#[test]
fn only_a_head_proves_that_a_restore_is_over() {
    let glacier = "x-amz-storage-class: GLACIER";
    let done = "x-amz-restore: ongoing-request=\"false\", expiry-date=\"Fri, 21 Dec 2040 00:00:00 GMT\"";
    for (answers, is_readable) in [
        (vec![answer(202, &[], "")], Some(false)),
        (vec![error(409, "RestoreAlreadyInProgress")], Some(false)),
        (vec![ok(&[]), ok(&[glacier, "x-amz-restore: ongoing-request=\"true\""])], Some(false)),
        (vec![ok(&[]), ok(&[glacier])], Some(false)),
        (vec![ok(&[]), ok(&[glacier, done])], Some(true)),
        (vec![error(403, "InvalidObjectState"), ok(&[])], Some(true)),
        (vec![error(503, "GlacierExpeditedRetrievalNotAvailable"); 3], None),
    ] {
        sim::run(0, async move {
            let outcome = store(&Server::start(answers.clone())).restore("name", 1, RestoreTier::Expedited).await;
            assert_eq!(outcome.ok(), is_readable, "{answers:?}");
        });
    }
}
