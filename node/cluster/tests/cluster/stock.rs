//! A bucket of known objects, for tests that only ask whether they are all still there.

use ballast_catalog::{Change, Consistency, NewBucket, Protection, Settings};
use ballast_cluster::{
    Core, MembershipError, Status,
    testing::{NodeSpec, SimCluster, SimNode},
};
use ballast_grid::{NewObject, Target};
use ballast_io::{Buffer, sleep};
use std::{rc::Rc, time::Duration};

pub const SECOND: Duration = Duration::from_secs(1);
const BUCKET: &str = "stock";
pub const OBJECTS: usize = 12;

/// From empty, through copies, to two striped segments.
pub fn contents(number: usize) -> Vec<u8> {
    (0..number * number * 400).map(|at| (at % 251 + number) as u8).collect()
}

pub fn target(core: &Core, number: usize) -> Target {
    let snapshot = core.catalog.last_known();
    Target::new(snapshot.bucket(BUCKET).unwrap(), &format!("key-{number}"), Consistency::StrongGlobal)
}

pub async fn put(core: &Core, number: usize) -> ballast_grid::Result<()> {
    store(core, &target(core, number), &contents(number)).await
}

pub async fn store(core: &Core, target: &Target, bytes: &[u8]) -> ballast_grid::Result<()> {
    let mut writer = core.grid.writer(target, None, &Default::default(), None);
    writer.write(Buffer::copy_of(bytes).freeze()).await?;
    core.grid.put_object(target, writer.finish().await?, NewObject::default()).await.map(drop)
}

pub async fn get(core: &Core, number: usize) -> ballast_grid::Result<Vec<u8>> {
    let object = core.grid.object(&target(core, number), None).await?;
    let (mut reader, mut bytes) = (object.reader(0..object.version.summary.size, None), Vec::new());
    while let Some(chunk) = reader.next().await? {
        bytes.extend(chunk);
    }
    Ok(bytes)
}

pub async fn stocked(protection: Protection, specs: impl IntoIterator<Item = NodeSpec>) -> Rc<SimCluster> {
    let cluster = SimCluster::start(Settings { protection, ..Settings::default() }, specs).await;
    let fill = async |core: Rc<Core>| {
        let tenant = core.catalog.last_known().tenants().next().unwrap().id;
        core.catalog.change(Change::CreateBucket(NewBucket::private(BUCKET, tenant))).await.unwrap();
        for number in 0..OBJECTS {
            put(&core, number).await.unwrap();
        }
    };
    cluster.node(0).run(fill).await;
    cluster.wait_healthy().await;
    cluster
}

pub async fn stocked_nodes(count: usize) -> Rc<SimCluster> {
    stocked(Protection::Auto, vec![NodeSpec::default(); count]).await
}

/// Reads every object through `node`, once failures have had time to be noticed.
pub async fn check_stock(node: &SimNode) {
    sleep(8 * SECOND).await;
    let check = async |core: Rc<Core>| {
        for number in 0..OBJECTS {
            assert!(get(&core, number).await.unwrap() == contents(number), "object {number} has changed");
        }
    };
    node.run(check).await;
}

pub async fn status(node: &SimNode) -> Status {
    node.run(async |core| core.status().await).await
}

pub async fn node_ids(node: &SimNode) -> Vec<u32> {
    status(node).await.nodes.iter().map(|node| node.id.0).collect()
}

#[track_caller]
pub fn assert_refused<T>(outcome: Result<T, MembershipError>, words: &str) {
    let refusal = outcome.err().expect("it is refused").to_string();
    assert!(refusal.contains(words), "{refusal}");
}
