//! S3's error codes, and the one error type that carries them to the client.

use crate::xml::Xml;
use ballast_http::{Response, Status};
use std::{borrow::Cow, fmt::Display};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Of a message or a detail, which may quote megabytes of a request's document.
const MAX_TEXT_BYTES: usize = 64 << 10;

macro_rules! codes {
    ($($code:ident $status:ident $message:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($code,)* Select(ballast_select::Code) }

        impl Code {
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$code => stringify!($code),)* Self::Select(code) => code.as_str() }
            }

            fn status_and_message(self) -> (Status, &'static str) {
                match self {
                    $(Self::$code => (Status::$status, $message),)*
                    Self::Select(ballast_select::Code::Busy) => Self::SlowDown.status_and_message(),
                    Self::Select(_) => Self::InvalidRequest.status_and_message(),
                }
            }
        }
    };
}

codes! {
    AccessControlListNotSupported BadRequest "The bucket does not allow ACLs.",
    AccessDenied Forbidden "Access Denied",
    AccessForbidden Forbidden "No CORS rule of the bucket allows this origin, method and headers.",
    AuthorizationHeaderMalformed BadRequest "The Authorization header is malformed.",
    AuthorizationQueryParametersError BadRequest "The query's signature parameters are malformed.",
    BadDigest BadRequest "The data does not match its digest.",
    BadRequest BadRequest "The request is not valid HTTP.",
    BucketAlreadyExists Conflict "Another account has a bucket of that name.",
    BucketAlreadyOwnedByYou Conflict "You have a bucket of that name already.",
    BucketNotEmpty Conflict "The bucket is not empty.",
    EntityTooLarge BadRequest "The upload is larger than the limit.",
    EntityTooSmall BadRequest "The upload is smaller than the limit.",
    IllegalVersioningConfigurationException BadRequest "The versioning configuration needs a Status.",
    IncompleteBody BadRequest "The body does not have the length that the request declares.",
    InsufficientStorage InsufficientStorage "The disks are full.",
    InternalError InternalServerError "The server failed. Try again.",
    InvalidAccessKeyId Forbidden "The access key does not exist, or has expired.",
    InvalidArgument BadRequest "An argument is invalid.",
    InvalidBucketAclWithObjectOwnership BadRequest "A bucket with enforced ownership cannot have ACL grants.",
    InvalidBucketName BadRequest "The bucket's name is invalid.",
    InvalidBucketState Conflict "The bucket's state does not allow this.",
    InvalidDigest BadRequest "Content-MD5 must be 16 bytes in base64.",
    InvalidEncryptionAlgorithmError BadRequest "The encryption algorithm must be AES256.",
    InvalidLocationConstraint BadRequest "The cluster is not in that region.",
    InvalidObjectState Forbidden "The object's storage class does not allow this.",
    InvalidPart BadRequest "A part has not been uploaded, or has another ETag or checksum.",
    InvalidPartOrder BadRequest "Parts must be listed in ascending order of number.",
    InvalidPolicyDocument BadRequest "The form's policy is invalid.",
    InvalidRange RangeNotSatisfiable "The range starts after the object's end.",
    InvalidRequest BadRequest "The request is invalid.",
    InvalidRetentionPeriod BadRequest "A default retention must be from one day to 100 years.",
    InvalidStorageClass BadRequest "The storage class must be STANDARD or REDUCED_REDUNDANCY.",
    InvalidTag BadRequest "A tag is invalid.",
    InvalidTier Forbidden "The object's cloud pool does not offer that tier of restore.",
    InvalidToken BadRequest "This service issues no session tokens: sign with an access key alone.",
    InvalidURI BadRequest "The URL is not percent-encoded UTF-8.",
    KeyTooLongError BadRequest "The key is longer than 1,024 bytes.",
    MalformedACLError BadRequest "The ACL is not well formed, or does not follow the schema.",
    MalformedPOSTRequest BadRequest "The body is not well-formed multipart/form-data.",
    MalformedPolicy BadRequest "The policy is invalid.",
    MalformedTrailerError BadRequest "The body's trailer is malformed.",
    MalformedXML BadRequest "The XML is not well formed, or does not follow the schema.",
    MaxMessageLengthExceeded BadRequest "The request's body is too long.",
    MaxPostPreDataLengthExceededError BadRequest "The form's fields before the file are longer than 64 KiB.",
    MetadataTooLarge BadRequest "User metadata is larger than 24 KiB.",
    MethodNotAllowed MethodNotAllowed "The method is not allowed on this resource.",
    MissingContentLength LengthRequired "The request needs a Content-Length header.",
    MissingSecurityHeader BadRequest "The request needs an ACL, in headers or in its body.",
    NoSuchBucket NotFound "The bucket does not exist.",
    NoSuchBucketPolicy NotFound "The bucket has no policy.",
    NoSuchCORSConfiguration NotFound "The bucket has no CORS rules.",
    NoSuchKey NotFound "The key does not exist.",
    NoSuchLifecycleConfiguration NotFound "The bucket has no lifecycle rules.",
    NoSuchObjectLockConfiguration NotFound "The object has no such Object Lock setting.",
    NoSuchPublicAccessBlockConfiguration NotFound "The bucket has no Public Access Block.",
    NoSuchTagSet NotFound "The bucket has no tags.",
    NoSuchUpload NotFound "The upload does not exist. It may have been completed or aborted.",
    NoSuchVersion NotFound "The version does not exist.",
    NoSuchWebsiteConfiguration NotFound "The bucket is not a website.",
    ObjectLockConfigurationNotFoundError NotFound "The bucket does not have Object Lock.",
    OperationAborted Conflict "A conflicting operation is in progress. Try again.",
    OwnershipControlsNotFoundError NotFound "The bucket has no ownership controls.",
    PreconditionFailed PreconditionFailed "A precondition does not hold.",
    QuotaExceeded Forbidden "The tenant's quota would be exceeded.",
    ReplicationConfigurationNotFoundError NotFound "The bucket does not replicate.",
    RequestHeaderSectionTooLarge BadRequest "The request's headers are too large.",
    RequestTimeTooSkewed Forbidden "The request's time is more than 15 minutes from the server's.",
    RequestTimeout BadRequest "The client stopped sending the request.",
    ServerSideEncryptionConfigurationNotFoundError NotFound "The bucket has no default encryption.",
    RestoreAlreadyInProgress Conflict "The object is being restored already.",
    ServiceUnavailable ServiceUnavailable "The service is unavailable. Try again.",
    SignatureDoesNotMatch Forbidden "The signature does not match. Check the secret key and the signing method.",
    SlowDown ServiceUnavailable "The service is overloaded. Send requests more slowly.",
    TooManyBuckets BadRequest "The cluster has its limit of buckets.",
    UnexpectedContent BadRequest "The request must not have a body.",
    UnresolvableGrantByEmailAddress BadRequest "Tenants have no email address: grant by id.",
    XAmzContentSHA256Mismatch BadRequest "The body does not match x-amz-content-sha256.",
    XNoSuchBucketCompliance NotFound "The bucket is not a legacy compliant bucket.",
    XReplicaExists Conflict "The bucket has this version already.",
    XNotImplemented NotImplemented "The request asks for something that is not implemented.",
}

impl Code {
    /// This code, with a message that names the cause.
    pub fn because(self, message: impl Into<Cow<'static, str>>) -> Error {
        Error(Box::new(Parts { code: self, message: message.into(), details: Vec::new(), headers: Vec::new() }))
    }
}

/// Boxed, so that a `Result` stays small.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}: {}", .0.code.as_str(), .0.message)]
pub struct Error(Box<Parts>);

#[derive(Clone, Debug)]
struct Parts {
    code: Code,
    message: Cow<'static, str>,
    details: Vec<(&'static str, String)>,
    headers: Vec<(&'static str, String)>,
}

impl From<Code> for Error {
    fn from(code: Code) -> Self {
        code.because(code.status_and_message().1)
    }
}

impl Error {
    /// `InvalidArgument` for a header or parameter, where `wanted` completes "must be".
    pub fn invalid_argument(name: &str, value: &str, wanted: impl Display) -> Self {
        let error = Code::InvalidArgument.because(format!("{name} must be {wanted}."));
        error.with_detail("ArgumentName", name).with_detail("ArgumentValue", value)
    }

    pub fn not_implemented(what: impl Display) -> Self {
        Code::XNotImplemented.because(format!("{what} is not implemented."))
    }

    pub fn code(&self) -> Code {
        self.0.code
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn detail(&self, element: &str) -> Option<&str> {
        self.0.details.iter().find(|(name, _)| *name == element).map(|(_, text)| text.as_str())
    }

    pub fn status(&self) -> Status {
        self.0.code.status_and_message().0
    }

    /// Adds an element to the error's XML.
    #[must_use]
    pub fn with_detail(mut self, element: &'static str, text: impl Display) -> Self {
        self.0.details.push((element, text.to_string()));
        self
    }

    #[must_use]
    pub fn with_header(mut self, name: &'static str, value: impl Display) -> Self {
        self.0.headers.push((name, value.to_string()));
        self
    }

    pub fn to_xml(&self, resource: &str, request_id: impl Display) -> Xml {
        let mut xml = Xml::in_namespace("Error", None);
        xml.text("Code", self.0.code.as_str()).text("Message", &legible(&self.0.message));
        for (element, text) in &self.0.details {
            xml.text(element, &legible(text));
        }
        xml.text("Resource", &legible(resource)).value("RequestId", request_id);
        xml
    }

    pub fn to_response(&self, resource: &str, request_id: impl Display) -> Response {
        let mut response = self.to_xml(resource, request_id).into_response();
        response.set_status(self.status());
        self.0.headers.iter().for_each(|(name, value)| response.add_header(name, value));
        response
    }
}

/// XML 1.0 has no way to write most control characters, and a client that cannot parse an error loses its code.
fn legible(text: &str) -> String {
    let text = &text[..text.floor_char_boundary(MAX_TEXT_BYTES)];
    let is_illegal = |c: char| (c < ' ' && !c.is_ascii_whitespace()) || matches!(c, '\x0c' | '\u{fffe}' | '\u{ffff}');
    text.replace(is_illegal, "\u{fffd}")
}
