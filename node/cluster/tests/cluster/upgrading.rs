//! Nodes of different releases, and the warning about metadata that only one node holds.

use ballast_catalog::Settings;
use ballast_cluster::{
    Formats,
    testing::{NodeSpec, SimCluster},
};
use ballast_io::{sim, sleep};
use ballast_types::FormatLevel;
use std::time::Duration;

const OLD: FormatLevel = FormatLevel::NEWEST;
const NEW: FormatLevel = FormatLevel(OLD.0 + 1);

async fn restart_as(cluster: &SimCluster, index: usize, level: FormatLevel) {
    cluster.node(index).format_level.set(level);
    cluster.node(index).start().await.unwrap();
}

#[test]
fn new_formats_wait_for_every_node_and_then_keep_old_releases_out() {
    sim::run(1, async {
        let cluster = SimCluster::start(Settings::default(), vec![NodeSpec::default(); 3]).await;
        let enable = async || cluster.node(0).run(async |core| core.enable_formats().await).await;
        for index in 0..2 {
            restart_as(&cluster, index, NEW).await;
            cluster.wait_healthy().await;
        }
        assert_eq!(enable().await.unwrap(), Formats { enabled: OLD, supported: Some(OLD) });
        cluster.node(2).machine.kill();
        enable().await.unwrap_err();

        // Upgrading every node switches nothing on, so one can still go back.
        for level in [NEW, OLD, NEW] {
            restart_as(&cluster, 2, level).await;
            cluster.wait_healthy().await;
        }
        assert_eq!(enable().await.unwrap(), Formats { enabled: NEW, supported: Some(NEW) });
        restart_as(&cluster, 2, OLD).await;
        sleep(Duration::from_secs(30)).await;
        assert!(!cluster.node(2).is_running());
        restart_as(&cluster, 2, NEW).await;
        cluster.wait_healthy().await;
    });
}

#[test]
fn status_warns_while_one_node_holds_the_only_copy_of_the_metadata() {
    sim::run(1, async {
        let cluster = SimCluster::start(Settings::default(), [NodeSpec::default()]).await;
        let warns = async || {
            let status = cluster.node(0).run(async |core| core.status().await).await;
            status.warnings.iter().any(|warning| warning.contains("metadata has only one copy"))
        };
        assert!(warns().await);
        for _ in 0..2 {
            cluster.add_node(NodeSpec::default()).await;
        }
        cluster.wait_healthy().await;
        assert!(!warns().await);
    });
}
