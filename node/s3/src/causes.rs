//! Turns the errors of the layers below into S3's. Whatever may pass gets a 5xx status, which clients retry.

use crate::error::{Code, Error};
use ballast_catalog::{CatalogError, KeyError};
use ballast_grid::{GridError, Refusal};
use ballast_meta::MetaError;
use ballast_select::SelectError;
use std::fmt::Display;

/// The layers below word their errors as clauses.
fn sentence(code: Code, cause: &impl Display) -> Error {
    let mut text = format!("{cause}.");
    if let Some(first) = text.get_mut(..1) {
        first.make_ascii_uppercase();
    }
    code.because(text)
}

impl From<GridError> for Error {
    fn from(error: GridError) -> Self {
        match error {
            GridError::Refused(refusal) => refusal.into(),
            GridError::Meta(error) => error.into(),
            GridError::Catalog(error) => error.into(),
            GridError::Key(error) => error.into(),
            GridError::Full => sentence(Code::InsufficientStorage, &error),
            GridError::TooFewDisks { .. } | GridError::Unreadable(_) => sentence(Code::ServiceUnavailable, &error),
            GridError::Remote(_) => {
                // What another service said is for the operator, not for a tenant.
                Code::ServiceUnavailable.because("The object's cloud pool cannot be reached.")
            }
            GridError::Format(_) => sentence(Code::InternalError, &error),
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal {
            Refusal::NoSuchBucket => Code::NoSuchBucket,
            Refusal::NoSuchKey | Refusal::DeleteMarker(_) => Code::NoSuchKey,
            Refusal::NoSuchVersion => Code::NoSuchVersion,
            Refusal::NoSuchUpload => Code::NoSuchUpload,
            Refusal::InvalidPart(_) => Code::InvalidPart,
            Refusal::PreconditionFailed => Code::PreconditionFailed,
            Refusal::Changed | Refusal::StaleBucket | Refusal::Condemned | Refusal::AwaitsReplication => {
                Code::ServiceUnavailable
            }
            Refusal::Locked => Code::AccessDenied,
            Refusal::Archived | Refusal::NotInCloudPool => Code::InvalidObjectState,
            Refusal::RestoreInProgress => Code::RestoreAlreadyInProgress,
            Refusal::TierNotOffered => Code::InvalidTier,
            Refusal::BucketNotEmpty => Code::BucketNotEmpty,
            Refusal::QuotaExceeded { .. } => Code::QuotaExceeded,
            Refusal::CustomerKeyMissing | Refusal::CustomerKeyUnexpected => Code::InvalidRequest,
            Refusal::CustomerKeyWrong | Refusal::ReplicaFromTheFuture => Code::InvalidArgument,
            Refusal::ReplicaExists => Code::XReplicaExists,
        };
        sentence(code, &refusal)
    }
}

impl From<MetaError> for Error {
    fn from(error: MetaError) -> Self {
        let code = match error {
            MetaError::Unavailable | MetaError::OutcomeUnknown => Code::ServiceUnavailable,
            MetaError::Overloaded => Code::SlowDown,
            MetaError::TooLarge => Code::MaxMessageLengthExceeded,
            MetaError::Query(_) => Code::InternalError,
        };
        sentence(code, &error)
    }
}

impl From<KeyError> for Error {
    fn from(error: KeyError) -> Self {
        sentence(if error == KeyError::Damaged { Code::InternalError } else { Code::ServiceUnavailable }, &error)
    }
}

impl From<CatalogError> for Error {
    fn from(error: CatalogError) -> Self {
        use ballast_catalog::Refusal::*;
        let code = match error {
            CatalogError::Refused(NoSuchBucket) => Code::NoSuchBucket,
            CatalogError::Refused(BucketExists { .. }) => Code::BucketAlreadyExists,
            CatalogError::Refused(TooManyBuckets) => Code::TooManyBuckets,
            CatalogError::Refused(DeletionCalledOff) => Code::OperationAborted,
            CatalogError::Refused(NoObjectLock | VersioningLocked | ReplicationNeedsVersioning) => {
                Code::InvalidBucketState
            }
            CatalogError::Refused(AclsDisabled) => Code::InvalidBucketAclWithObjectOwnership,
            CatalogError::Refused(_) => Code::InvalidRequest,
            _ => Code::ServiceUnavailable,
        };
        sentence(code, &error)
    }
}

impl From<SelectError> for Error {
    fn from(error: SelectError) -> Self {
        Code::Select(error.code()).because(error.message().to_owned())
    }
}
