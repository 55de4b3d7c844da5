//! What Microsoft's reference says that Azure Blob may answer.

use crate::server::{Server, answer};
use ballast_io::sim;
use ballast_remote::{AzureStore, CloudStore, RemoteError, RestoreTier};

fn store(server: &Server) -> AzureStore {
    AzureStore::new(&server.address, "account", b"a2V5", "pool", Some("Archive")).unwrap()
}

/// Azure gives the code in a header too, so that the answer to a HEAD has it.
fn error(status: u16, code: &str) -> String {
    answer(status, &[&format!("x-ms-error-code: {code}")], "")
}

#[test]
fn an_upload_outlasts_throttling_and_a_timeout_after_which_the_blob_is_archived() {
    sim::run(0, async {
        let faults = [error(503, "ServerBusy"), error(500, "OperationTimedOut"), error(409, "BlobArchived")];
        let server = Server::start([&faults[..], &[answer(200, &["content-length: 5"], "")]].concat());
        assert_eq!(store(&server).put("name", vec!["bytes".into()]).await, Ok(()));
    });
}

#[test]
fn an_account_that_keeps_versions_is_refused() {
    sim::run(0, async {
        let created = answer(201, &["x-ms-version-id: 2030-01-01T00:00:00.0000000Z"], "");
        let server = Server::start([created, answer(200, &["content-length: 5"], "")]);
        let outcome = store(&server).put("name", vec!["bytes".into()]).await;
        assert!(matches!(outcome, Err(RemoteError::BadSetting(cause)) if cause.contains("versioning")));
    });
}

#[test]
fn a_delete_takes_snapshots_along_and_only_a_missing_blob_counts_as_deleted() {
    sim::run(0, async {
        let server = Server::start([error(404, "BlobNotFound"), error(404, "ContainerNotFound")]);
        assert_eq!(store(&server).delete("name").await, Ok(()));
        assert!(server.heads()[0].contains("x-ms-delete-snapshots: include"));
        assert!(store(&server).delete("name").await.is_err());
    });
}

#[test]
fn a_blob_is_rehydrated_once_and_is_readable_only_when_its_tier_has_changed() {
    let archived = "x-ms-access-tier: Archive";
    for (answers, is_readable) in [
        (vec![answer(200, &[archived], ""), answer(202, &[], "")], false),
        (vec![answer(200, &[archived], ""), error(409, "BlobBeingRehydrated")], false),
        (vec![answer(200, &[archived, "x-ms-archive-status: rehydrate-pending-to-hot"], "")], false),
        (vec![answer(200, &["x-ms-access-tier: Hot"], "")], true),
    ] {
        sim::run(0, async move {
            let server = Server::start(answers.clone());
            assert_eq!(store(&server).restore("name", 1, RestoreTier::Standard).await, Ok(is_readable));
            assert_eq!(server.asked().len(), answers.len());
        });
    }
}
