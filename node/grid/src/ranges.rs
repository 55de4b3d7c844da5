//! Typed commands and queries, sent to the range that owns a row at the level that a consistency value asks for.

use crate::{
    Grid, GridError, Refusal, Result, Row,
    logic::{AnyCommand, AnyQuery, Command, Query, Reply},
};
use ballast_catalog::Consistency;
use ballast_meta::{MetaError, ReadLevel, WriteLevel};
use ballast_types::Format;
use bytes::Bytes;

pub(crate) fn write_level(consistency: Consistency) -> WriteLevel {
    match consistency {
        Consistency::All => WriteLevel::All,
        Consistency::StrongGlobal => WriteLevel::TwoSites,
        Consistency::StrongSite | Consistency::ReadAfterNewWrite | Consistency::Available => WriteLevel::Majority,
    }
}

fn read_level(consistency: Consistency) -> ReadLevel {
    if consistency == Consistency::Available { ReadLevel::Nearest } else { ReadLevel::Linearizable }
}

impl Grid {
    pub(crate) async fn command<C: Command>(&self, row: &Row, level: WriteLevel, command: C) -> Result<C::Reply> {
        let command: AnyCommand = command.into();
        let reply = self.meta.write(row, Bytes::from(command.encode()), level).await?;
        Ok(Reply::decode(&reply)?.0?)
    }

    pub(crate) async fn query<Q: Query>(&self, row: &Row, level: ReadLevel, query: Q) -> Result<Q::Reply> {
        let query: AnyQuery = query.into();
        let reply = self.meta.read(row, Bytes::from(query.encode()), level).await?;
        Ok(Reply::decode(&reply)?.0?)
    }

    /// For an answer that is wrong if it leaves something out, such as a listing.
    pub(crate) async fn survey<Q: Query>(&self, row: &Row, consistency: Consistency, query: Q) -> Result<Q::Reply> {
        self.query(row, read_level(consistency), query).await
    }

    /// For one thing. Under `read-after-new-write`, with no majority, a replica that has it may answer; one that lacks
    /// it proves nothing.
    pub(crate) async fn look_up<Q: Query>(
        &self,
        row: &Row,
        consistency: Consistency,
        query: impl Fn() -> Q,
    ) -> Result<Q::Reply> {
        match self.query(row, read_level(consistency), query()).await {
            Err(GridError::Meta(MetaError::Unavailable)) if consistency == Consistency::ReadAfterNewWrite => {
                Box::pin(self.query(row, ReadLevel::Nearest, query())).await.map_err(|error| match error {
                    GridError::Refused(Refusal::NoSuchKey | Refusal::NoSuchVersion | Refusal::NoSuchUpload)
                    | GridError::Refused(Refusal::DeleteMarker(_)) => MetaError::Unavailable.into(),
                    other => other,
                })
            }
            answer => answer,
        }
    }
}
