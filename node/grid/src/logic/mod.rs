//! The state machine of the object ranges: every command and query, and what each does to the tables.
//!
//! This code runs on every replica and must be deterministic. A refusal does not roll the transaction back, so each
//! command makes all of its checks before its first write.

pub(crate) mod conditions;
pub(crate) mod extents;
pub(crate) mod fences;
pub(crate) mod garbage;
pub(crate) mod history;
pub(crate) mod ledger;
pub(crate) mod listing;
pub(crate) mod objects;
pub(crate) mod replication;
pub(crate) mod segments;
pub(crate) mod tables;
pub(crate) mod tiering;
pub(crate) mod upkeep;
pub(crate) mod uploads;

use crate::{Refusal, Row};
use ballast_meta::{Logic, LogicError, Txn, View};
use ballast_types::{Format, FormatError};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub(crate) trait Command: Into<AnyCommand> {
    type Reply: Serialize + DeserializeOwned;

    fn apply(self, txn: &mut Txn, row: &Row) -> Outcome<Self::Reply>;
}

pub(crate) trait Query: Into<AnyQuery> {
    type Reply: Serialize + DeserializeOwned;

    fn run(self, view: &View, row: &Row) -> Outcome<Self::Reply>;
}

/// Variants are known by position, in the log too: add only at the end.
macro_rules! requests {
    ($any:ident, $name:literal, $method:ident($context:ty): $($module:ident::$request:ident),+ $(,)?) => {
        #[derive(Serialize, Deserialize)]
        pub(crate) enum $any {
            $($request(Box<$module::$request>)),+
        }

        impl Format for $any {
            const NAME: &'static str = $name;
        }

        impl $any {
            fn dispatch(self, context: $context, row: &Row) -> Result<Vec<u8>, LogicError> {
                match self {
                    $(Self::$request(request) => Reply::of(request.$method(context, row))),+
                }
            }
        }

        $(impl From<$module::$request> for $any {
            fn from(request: $module::$request) -> Self {
                Self::$request(Box::new(request))
            }
        })+
    };
}

requests!(AnyCommand, "an object command", apply(&mut Txn):
    objects::PutObject,
    objects::DeleteObject,
    objects::UpdateVersion,
    uploads::CreateUpload,
    uploads::PutPart,
    uploads::CompleteUpload,
    uploads::AbortUpload,
    segments::AttachSegments,
    segments::ReplacePlacements,
    fences::Condemn,
    garbage::Abandon,
    garbage::Pin,
    garbage::Claim,
    garbage::Settle,
    ledger::FenceBucket,
    upkeep::Suspect,
    upkeep::Resolve,
    upkeep::NoteSurvey,
    upkeep::BeginScrub,
    upkeep::NoteScrub,
    tiering::Reposition,
    tiering::ChangeSegment,
    tiering::SetRestore,
    replication::SettleTask,
    replication::RetryTask,
    fences::FenceBlobs,
);

requests!(AnyQuery, "an object query", run(&View):
    objects::FindVersion,
    uploads::FindUpload,
    uploads::ListParts,
    extents::FindExtents,
    segments::FindSegments,
    segments::ScanSegments,
    listing::ListObjects,
    listing::ListVersions,
    listing::ScanVersions,
    listing::ListUploads,
    listing::NextUploadRow,
    garbage::FindGarbage,
    ledger::ReadUsage,
    upkeep::ReadUpkeep,
    upkeep::ScanConcerns,
    tiering::FindRestores,
    replication::FindTasks,
);

pub(crate) type Outcome<T> = Result<T, Stop>;

pub(crate) enum Stop {
    Refused(Refusal),
    Broken(LogicError),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<LogicError> for Stop {
    fn from(error: LogicError) -> Self {
        Self::Broken(error)
    }
}

impl From<FormatError> for Stop {
    fn from(error: FormatError) -> Self {
        Self::Broken(error.into())
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Reply<T>(pub Result<T, Refusal>);

impl<T: Serialize + DeserializeOwned> Format for Reply<T> {
    const NAME: &'static str = "a range's reply";
}

impl<T: Serialize + DeserializeOwned> Reply<T> {
    fn of(outcome: Outcome<T>) -> Result<Vec<u8>, LogicError> {
        match outcome {
            Ok(reply) => Ok(Self(Ok(reply)).encode()),
            Err(Stop::Refused(refusal)) => Ok(Self(Err(refusal)).encode()),
            Err(Stop::Broken(error)) => Err(error),
        }
    }
}

/// What `ballast_meta` runs for every range but the system range.
pub struct ObjectLogic;

impl Logic for ObjectLogic {
    fn apply(&self, txn: &mut Txn, row: &[u8], command: &[u8]) -> Result<Vec<u8>, LogicError> {
        AnyCommand::decode(command)?.dispatch(txn, &row.into())
    }

    fn query(&self, view: &View, row: &[u8], query: &[u8]) -> Result<Vec<u8>, LogicError> {
        AnyQuery::decode(query)?.dispatch(view, &row.into())
    }

    fn split(&self, txn: &mut Txn, at_row: &[u8]) -> Result<(), LogicError> {
        let at_row = Row::from(at_row);
        ledger::split(txn, &at_row)?;
        upkeep::split(txn, &at_row)?;
        fences::split(txn, &at_row)
    }
}
