//! How a call to another service fails.

/// These may come with a 4xx status, or inside a 200.
const PASSING_CODES: [&str; 7] = [
    "ConditionalRequestConflict",
    "IncompleteBody",
    "InternalError",
    "OperationAborted",
    "RequestTimeout",
    "ServiceUnavailable",
    "SlowDown",
];
const CODES_OF_ONE_OBJECT: [&str; 6] =
    ["NoSuchKey", "InvalidObjectState", "InvalidRange", "BlobNotFound", "BlobArchived", "BlobBeingRehydrated"];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RemoteError {
    #[error("{0}")]
    BadSetting(String),
    /// The service may have acted on the request.
    #[error("no answer from the remote service: {0}")]
    Unanswered(String),
    #[error("the remote service answered {status} {code}: {message}")]
    Refused { status: u16, code: String, message: String },
    #[error("the remote service gave a wrong answer: {0}")]
    BadAnswer(String),
}

impl RemoteError {
    /// Whether the same request may succeed later, with nothing put right.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Unanswered(_) => true,
            Self::Refused { status, code, .. } => {
                matches!(status, 307 | 408 | 429 | 500 | 502..=504) || PASSING_CODES.contains(&code.as_str())
            }
            Self::BadSetting(_) | Self::BadAnswer(_) => false,
        }
    }

    /// Whether requests for other objects may well succeed.
    pub fn concerns_one_object(&self) -> bool {
        CODES_OF_ONE_OBJECT.iter().any(|code| self.has_code(code))
    }

    pub fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Refused { code, .. } if code == wanted)
    }
}
