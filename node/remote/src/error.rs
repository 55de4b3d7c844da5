//! How a call to another service fails.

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
                matches!(status, 408 | 429 | 500 | 502..=504)
                    || matches!(code.as_str(), "InternalError" | "SlowDown" | "RequestTimeout" | "ServiceUnavailable")
            }
            Self::BadSetting(_) | Self::BadAnswer(_) => false,
        }
    }

    pub fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Refused { code, .. } if code == wanted)
    }
}
