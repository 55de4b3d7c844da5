//! Where an object's shards lie.

use crate::admin::{
    ApiError, Host, Operation,
    output::{Table, size},
};
use ballast_catalog::{Consistency, Snapshot};
use ballast_grid::{Extent, GridError, Inventory, Placement, Target};
use ballast_types::{DiskId, NodeId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(clap::Args, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Locate {
    bucket: String,
    key: String,
    /// [default: the latest]
    #[arg(long, value_name = "ID")]
    version_id: Option<String>,
    /// Begin with the segment that holds this byte
    #[arg(long, value_name = "BYTE", default_value_t)]
    #[serde(default)]
    from: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Location {
    version_id: String,
    size_bytes: u64,
    segments: Vec<SegmentLocation>,
    /// The `from` that lists the next segments, if there are more.
    next: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct SegmentLocation {
    start: u64,
    end: u64,
    /// After compression and encryption, and before copies or parity.
    stored_bytes: u32,
    in_cloud_pool: bool,
    shards: Vec<ShardLocation>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct ShardLocation {
    /// Such as `copy 1 of 2` or `parity 1 of 4+2`.
    role: String,
    id: String,
    disk: DiskId,
    node: Option<NodeId>,
    site: Option<String>,
    /// Whether its disk is up.
    reachable: bool,
}

impl Operation for Locate {
    const PATH: &'static str = "object/locate";
    const READ_ONLY: bool = true;
    type Reply = Location;

    async fn run(self, host: &Host) -> Result<Location, ApiError> {
        let snapshot = host.catalog.current().await?;
        let bucket = snapshot.bucket(&self.bucket);
        let bucket = bucket.ok_or_else(|| ApiError::NotFound(format!("there is no bucket {:?}", self.bucket)))?;
        let bad_id = |_| ApiError::Invalid("that is not a version id".into());
        let id = self.version_id.as_deref().map(str::parse).transpose().map_err(bad_id)?;
        let explain = |error: GridError| match error {
            GridError::Refused(refusal) => ApiError::NotFound(format!("{}/{}: {refusal}", self.bucket, self.key)),
            error => ApiError::Unavailable(error.to_string()),
        };
        let target = Target::new(bucket, &self.key, Consistency::StrongGlobal);
        let object = host.grid.object(&target, id).await.map_err(explain)?;
        let (summary, inventory) = (&object.version.summary, host.grid.inventory());
        let extents = match self.from < summary.size {
            true => object.extents(self.from..summary.size).await.map_err(explain)?,
            false => Vec::new(),
        };
        Ok(Location {
            version_id: summary.id().to_string(),
            size_bytes: summary.size,
            next: extents.last().map(|last| last.span().end).filter(|end| *end < summary.size),
            segments: extents.iter().map(|extent| locate(extent, &snapshot, &inventory)).collect(),
        })
    }
}

fn locate(extent: &Extent, snapshot: &Snapshot, inventory: &Inventory) -> SegmentLocation {
    let mut shards = Vec::new();
    for placement in &extent.segment.placements {
        for (index, shard) in placement.shards().iter().enumerate() {
            let node = snapshot.disk(shard.disk).and_then(|disk| snapshot.node(disk.node));
            shards.push(ShardLocation {
                role: role(placement, index),
                id: shard.id.to_string(),
                disk: shard.disk,
                node: node.map(|node| node.id),
                site: node.map(|node| node.site.clone()),
                reachable: inventory.is_up(shard.disk),
            });
        }
    }
    let (span, segment) = (extent.span(), &extent.segment);
    let (stored_bytes, in_cloud_pool) = (segment.stored_len, segment.cloud.is_some());
    SegmentLocation { start: span.start, end: span.end, stored_bytes, in_cloud_pool, shards }
}

fn role(placement: &Placement, index: usize) -> String {
    let width = placement.shards().len();
    let Placement::Stripe { data, .. } = placement else { return format!("copy {} of {width}", index + 1) };
    let code = format!("{data}+{}", width.saturating_sub(usize::from(*data)));
    match index.checked_sub(usize::from(*data)) {
        None => format!("data {} of {code}", index + 1),
        Some(parity) => format!("parity {} of {code}", parity + 1),
    }
}

pub fn describe(location: &Location) -> String {
    let mut rows = Vec::new();
    for segment in &location.segments {
        let bytes = format!("{}-{}", segment.start, segment.end.saturating_sub(1));
        rows.extend(segment.shards.iter().map(|shard| {
            let node = shard.node.map(|node| node.to_string()).unwrap_or_default();
            let state = if shard.reachable { "up" } else { "out of reach" };
            let site = shard.site.clone().unwrap_or_default();
            [bytes.clone(), shard.role.clone(), shard.disk.to_string(), node, site, state.into()]
        }));
        if segment.in_cloud_pool {
            rows.push([&bytes, "copy in a cloud pool", "-", "-", "-", "-"].map(String::from));
        }
    }
    let table = Table::new(["BYTES", "SHARD", "DISK", "NODE", "SITE", "STATE"], rows);
    let more = location.next.map(|next| format!("\nMore follow: add --from {next}")).unwrap_or_default();
    format!("Version {}, {}\n\n{table}{more}", location.version_id, size(location.size_bytes))
}
