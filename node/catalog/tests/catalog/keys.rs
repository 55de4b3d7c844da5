//! The cluster key's way to every node, through rotations and absences.

use crate::world::{TestNode, World, secs};
use ballast_catalog::{CatalogError, ClusterKeyId, KeyError, KeyStore};
use ballast_io::{sim, sleep};
use futures::future::join_all;

fn kept(node: &TestNode) -> Vec<ClusterKeyId> {
    node.keys.load().unwrap().iter().map(|key| key.id).collect()
}

async fn root_secret(world: &World, node: &TestNode) -> Result<Vec<u8>, CatalogError> {
    let snapshot = node.run(async |catalog| catalog.current().await).await?;
    Ok(snapshot.access_key(&world.root.access_key).unwrap().secret(snapshot.keyring()?)?.to_vec())
}

#[test]
fn racing_rotations_leave_one_key_everywhere_and_old_secrets_readable() {
    for seed in sim::seeds(4) {
        sim::run(seed, async {
            let world = World::new(3).await;
            let away = &world.nodes[2];
            away.machine.lose_power();
            sleep(secs(10)).await;
            let rotations = world.nodes[..2].iter().map(|node| node.run(async |it| it.rotate_cluster_key().await));
            let in_force = join_all(rotations).await.into_iter().flatten().max_by_key(|id| id.generation).unwrap();
            assert!(in_force.generation > kept(away)[0].generation);
            away.start().await;
            for node in &world.nodes {
                node.wait_for_lease().await;
                assert_eq!(root_secret(&world, node).await.unwrap(), world.root.secret_key.as_bytes());
                assert_eq!(kept(node), [in_force]);
            }
        });
    }
}

#[test]
fn a_rotation_that_too_few_nodes_store_changes_nothing() {
    sim::run(0, async {
        let world = World::new(3).await;
        let (lone, before) = (&world.nodes[0], kept(&world.nodes[0]));
        sim::partition(&[lone.machine], &world.machines_but(lone));
        let outcome = lone.run(async |catalog| catalog.rotate_cluster_key().await).await;
        assert!(matches!(outcome, Err(CatalogError::KeyNotSpread(_))), "{outcome:?}");
        sim::heal_all();
        sleep(secs(10)).await;
        assert_eq!([lone.run(async |catalog| catalog.keyring().unwrap().cluster_key().id).await], before[..]);
    });
}

#[test]
fn a_node_without_the_key_serves_nothing_until_it_is_put_back() {
    sim::run(0, async {
        let world = World::new(1).await;
        let node = &world.nodes[0];
        let exported = node.keys.load().unwrap();
        node.machine.kill();
        node.keys.save(&[]).unwrap();
        node.start().await;
        assert_eq!(root_secret(&world, node).await, Err(KeyError::ClusterKeyMissing(exported[0].id).into()));
        node.keys.save(&exported).unwrap();
        assert_eq!(root_secret(&world, node).await.unwrap(), world.root.secret_key.as_bytes());
    });
}
