//! The keys that conditions and policy variables can ask about.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Key {
    SourceIp,
    SecureTransport,
    CurrentTime,
    EpochTime,
    Username,
    UserId,
    PrincipalAccount,
    PrincipalArn,
    PrincipalType,
    ResourceAccount,
    SignatureVersion,
    SignatureAge,
    AuthType,
    ObjectCreationOperation,
    ObjectLockMode,
    ObjectLockRetainUntilDate,
    ObjectLockRemainingRetentionDays,
    ObjectLockLegalHold,
    VersionId,
    RequestObjectTagKeys,
    RequestObjectTag(String),
    ExistingObjectTag(String),
    Header(&'static str),
    Parameter(&'static str),
    /// Says which of Amazon's networks, organisations or services a request came from. No request here has it.
    AmazonOrigin,
    /// Another key that no request here has.
    Absent,
}

/// Each is a key of its own under `s3:`.
const HEADERS: [&str; 17] = [
    "if-match",
    "if-none-match",
    "x-amz-acl",
    "x-amz-content-sha256",
    "x-amz-copy-source",
    "x-amz-grant-full-control",
    "x-amz-grant-read",
    "x-amz-grant-read-acp",
    "x-amz-grant-write",
    "x-amz-grant-write-acp",
    "x-amz-metadata-directive",
    "x-amz-object-ownership",
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-storage-class",
    "x-amz-website-redirect-location",
];

impl Key {
    /// Whether it is among the settings that a multipart upload is given when it begins.
    pub fn describes_a_new_object(&self) -> bool {
        const STARTS: [&str; 4] = ["x-amz-acl", "x-amz-grant-", "x-amz-server-side-encryption", "x-amz-storage-class"];
        match self {
            Self::Header(name) => STARTS.iter().any(|start| name.starts_with(start)),
            Self::RequestObjectTag(_) | Self::RequestObjectTagKeys => true,
            Self::ObjectLockMode | Self::ObjectLockLegalHold => true,
            Self::ObjectLockRetainUntilDate | Self::ObjectLockRemainingRetentionDays => true,
            _ => false,
        }
    }

    /// Names are not case-sensitive, but for the tag's key after a slash.
    pub fn parse(text: &str) -> Option<Self> {
        let (name, tag) = text.split_once('/').map_or((text, None), |(name, tag)| (name, Some(tag)));
        Some(match (name.to_ascii_lowercase().as_str(), tag) {
            ("s3:existingobjecttag", Some(tag)) => Self::ExistingObjectTag(tag.into()),
            ("s3:requestobjecttag", Some(tag)) => Self::RequestObjectTag(tag.into()),
            (_, Some(_)) => return None,
            ("aws:sourceip", _) => Self::SourceIp,
            ("aws:securetransport", _) => Self::SecureTransport,
            ("aws:currenttime", _) => Self::CurrentTime,
            ("aws:epochtime", _) => Self::EpochTime,
            ("aws:username", _) => Self::Username,
            ("aws:userid", _) => Self::UserId,
            ("aws:principalaccount", _) => Self::PrincipalAccount,
            ("aws:principalarn", _) => Self::PrincipalArn,
            ("aws:principaltype", _) => Self::PrincipalType,
            ("aws:resourceaccount" | "s3:resourceaccount", _) => Self::ResourceAccount,
            ("aws:referer", _) => Self::Header("referer"),
            ("aws:useragent", _) => Self::Header("user-agent"),
            ("aws:sourcevpc" | "aws:sourcevpce" | "aws:sourcearn" | "aws:sourceaccount" | "aws:principalorgid", _) => {
                Self::AmazonOrigin
            }
            ("aws:multifactorauthage" | "aws:multifactorauthpresent", _) => Self::Absent,
            ("s3:prefix", _) => Self::Parameter("prefix"),
            ("s3:delimiter", _) => Self::Parameter("delimiter"),
            ("s3:max-keys", _) => Self::Parameter("max-keys"),
            ("s3:versionid", _) => Self::VersionId,
            ("s3:signatureversion", _) => Self::SignatureVersion,
            ("s3:signatureage", _) => Self::SignatureAge,
            ("s3:objectcreationoperation", _) => Self::ObjectCreationOperation,
            ("s3:authtype", _) => Self::AuthType,
            ("s3:requestobjecttagkeys", _) => Self::RequestObjectTagKeys,
            ("s3:object-lock-mode", _) => Self::ObjectLockMode,
            ("s3:object-lock-retain-until-date", _) => Self::ObjectLockRetainUntilDate,
            ("s3:object-lock-remaining-retention-days", _) => Self::ObjectLockRemainingRetentionDays,
            ("s3:object-lock-legal-hold", _) => Self::ObjectLockLegalHold,
            (other, _) => Self::Header(HEADERS.into_iter().find(|header| other.strip_prefix("s3:") == Some(header))?),
        })
    }
}
