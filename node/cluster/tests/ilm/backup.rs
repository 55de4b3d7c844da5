//! A backup that is older than a move.

use crate::archive::{passphrase, take_backup};
use crate::rig::{Holdings, Rig, SECOND, random_body, rule, within};
use ballast_catalog::Change;
use ballast_cluster::backup::Backup;
use ballast_grid::{Finding, FindingKind, Witness};
use ballast_io::{sim, sleep};

struct Kinds(Vec<FindingKind>);

impl Witness for Kinds {
    fn found(&mut self, finding: Finding) -> std::io::Result<()> {
        self.0.push(finding.kind);
        Ok(())
    }

    fn progressed(&mut self, _: u64, _: u64) {}
}

async fn settle_at(rig: &Rig, shards: u64, cloud_objects: usize) {
    let wanted = Holdings { shards, cloud_objects };
    assert!(within(300 * SECOND, async || rig.holdings() == wanted).await, "{:?}", rig.holdings());
    sleep(10 * SECOND).await;
}

#[test]
fn what_has_left_the_archive_since_the_backup_is_readable_and_is_archived_anew() {
    sim::run(0, async {
        let (rig, body) = (Rig::start(1).await, random_body(10_000));
        rig.cloud.contents().restore_time = Some(SECOND);
        let archive = rig.add_cloud_pool("archive", Some("GLACIER")).await;
        rig.activate([rule(None, Some(archive))]).await;
        rig.put(&body).await.unwrap();
        settle_at(&rig, 0, 1).await;
        let backup = rig.run(take_backup).await;
        rig.activate([rule(Some("copies:2"), None)]).await;
        settle_at(&rig, 2, 0).await;

        let (node, mut kinds) = (rig.cluster.node(0), Kinds(Vec::new()));
        node.lose_data_dir();
        node.restore(Backup::open(&backup[..], &passphrase()).unwrap(), &[], &mut kinds).await.unwrap();
        assert_eq!(kinds.0, [FindingKind::Moved]);
        node.start().await.unwrap();
        node.wait_ready().await;
        sleep(10 * SECOND).await;
        assert_eq!(rig.get().await.unwrap(), Some(body));

        // The backup's policy is in force again, and the copy that the backup knows in the archive is gone.
        rig.change(Change::AcceptRestore).await;
        settle_at(&rig, 0, 1).await;
    });
}
