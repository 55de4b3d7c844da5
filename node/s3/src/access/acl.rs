//! ACLs on the wire: canned names, grant headers and `AccessControlPolicy` documents.

use crate::{
    call::Call,
    error::{Code, Error, Result},
    request::Headers,
    xml::{Element, Xml},
};
use ballast_catalog::{Acl, Bucket, Grant, Grantee, Ownership, Permission, Snapshot};
use ballast_types::TenantId;

const CANNED: &str = "x-amz-acl";
const OWNER_FULL_CONTROL: &str = "bucket-owner-full-control";
const GRANT_HEADERS: [(&str, Permission); 5] = [
    ("x-amz-grant-read", Permission::Read),
    ("x-amz-grant-write", Permission::Write),
    ("x-amz-grant-read-acp", Permission::ReadAcp),
    ("x-amz-grant-write-acp", Permission::WriteAcp),
    ("x-amz-grant-full-control", Permission::FullControl),
];
const GROUPS: [(&str, Grantee); 3] = [
    ("http://acs.amazonaws.com/groups/global/AllUsers", Grantee::AllUsers),
    ("http://acs.amazonaws.com/groups/global/AuthenticatedUsers", Grantee::AuthenticatedUsers),
    ("http://acs.amazonaws.com/groups/s3/LogDelivery", Grantee::LogDelivery),
];
const TENANT_TYPE: &str = r#" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser""#;
const GROUP_TYPE: &str = r#" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="Group""#;

/// Whether the headers might give a right to anyone but the owner.
pub fn headers_share(headers: &Headers<'_>) -> bool {
    !matches!(headers.get(CANNED), None | Some("private" | OWNER_FULL_CONTROL))
        || GRANT_HEADERS.iter().any(|(name, _)| headers.has(name))
}

/// The ACL that a new object's headers ask for. `None` is private.
pub fn for_new_object(call: &Call<'_>) -> Result<Option<Acl>> {
    let bucket = call.bucket()?;
    let Some(acl) = from_headers(call, bucket.tenant)? else { return Ok(None) };
    let hands_over = acl == Acl::Private && call.headers.get(CANNED) != Some("private");
    if !hands_over {
        check_permitted(bucket, &acl)?;
    }
    Ok(Some(acl).filter(|acl| *acl != Acl::Private))
}

/// The ACL of PutBucketAcl or PutObjectAcl.
pub fn from_request(call: &Call<'_>, bucket: &Bucket) -> Result<Acl> {
    let acl = match (from_headers(call, bucket.tenant)?, call.body()) {
        (None, []) => return Err(Code::MissingSecurityHeader.into()),
        (None, document) => from_xml(&call.snapshot, document, bucket.tenant)?,
        (Some(acl), []) => acl,
        (Some(_), _) => return Err(Code::UnexpectedContent.because("Give an ACL in headers or in the body, not both.")),
    };
    check_permitted(bucket, &acl)?;
    Ok(acl)
}

pub fn is_public(acl: &Acl, owner: TenantId) -> bool {
    acl.grants(owner).any(|grant| grant.grantee.is_public())
}

fn check_permitted(bucket: &Bucket, acl: &Acl) -> Result<()> {
    if bucket.ownership == Some(Ownership::BucketOwnerEnforced) {
        return Err(Code::AccessControlListNotSupported.into());
    }
    if bucket.public_access_block.is_some_and(|block| block.block_public_acls) && is_public(acl, bucket.tenant) {
        return Err(Code::AccessDenied.because("The bucket's Public Access Block refuses public ACLs."));
    }
    Ok(())
}

pub fn from_headers(call: &Call<'_>, owner: TenantId) -> Result<Option<Acl>> {
    let mut grants = Vec::new();
    for (header, permission) in GRANT_HEADERS {
        for named in call.headers.get(header).into_iter().flat_map(|list| list.split(',')) {
            let malformed = || Error::invalid_argument(header, named, "a list of id=\"...\" or uri=\"...\"");
            let (kind, name) = named.split_once('=').ok_or_else(malformed)?;
            let grantee = grantee(&call.snapshot, kind.trim(), name.trim().trim_matches('"'))?;
            grants.push(Grant { grantee, permission });
        }
    }
    match (call.headers.get(CANNED), grants.is_empty()) {
        (None, true) => Ok(None),
        (None, false) => acl_of(grants, owner).map(Some),
        (Some(name), true) => canned(name, owner).map(Some),
        (Some(_), false) => Err(Code::InvalidRequest.because("Give a canned ACL or grant headers, not both.")),
    }
}

/// The bucket's owner owns every object, so the names that favour that owner are all private.
fn canned(name: &str, owner: TenantId) -> Result<Acl> {
    use {Grantee::*, Permission::*};
    let shared: &[_] = match name {
        "private" | "bucket-owner-read" | OWNER_FULL_CONTROL | "aws-exec-read" => &[],
        "public-read" => &[(AllUsers, Read)],
        "public-read-write" => &[(AllUsers, Read), (AllUsers, Write)],
        "authenticated-read" => &[(AuthenticatedUsers, Read)],
        "log-delivery-write" => &[(LogDelivery, Write), (LogDelivery, ReadAcp)],
        _ => return Err(Error::invalid_argument(CANNED, name, "a canned ACL, such as private or public-read")),
    };
    let grants = shared.iter().copied().chain([(Tenant(owner), FullControl)]);
    acl_of(grants.map(|(grantee, permission)| Grant { grantee, permission }).collect(), owner)
}

fn from_xml(snapshot: &Snapshot, document: &[u8], owner: TenantId) -> Result<Acl> {
    let malformed = |error: Error| match error.code() {
        Code::MalformedXML => Code::MalformedACLError.because(error.message().to_owned()),
        _ => error,
    };
    let parse = || {
        let root = Element::parse(document, "AccessControlPolicy")?;
        root.allow_only(&["Owner", "AccessControlList"])?;
        let claimed = root.child("Owner")?.map(|owner| owner.child_text("ID")).transpose()?.flatten();
        if claimed.is_some_and(|id| id.trim().parse() != Ok(owner)) {
            return Err(Code::AccessDenied.because("An ACL cannot change the owner."));
        }
        let list = root.required("AccessControlList")?.allow_only(&["Grant"])?;
        acl_of(list.children("Grant").map(|grant| grant_from_xml(snapshot, grant)).collect::<Result<_>>()?, owner)
    };
    parse().map_err(malformed)
}

fn grant_from_xml(snapshot: &Snapshot, grant: &Element) -> Result<Grant> {
    let named = grant.allow_only(&["Grantee", "Permission"])?.required("Grantee")?;
    let kind = match named.attribute("type") {
        Some("Group") => "URI",
        Some("AmazonCustomerByEmail") => "EmailAddress",
        _ => "ID",
    };
    let grantee = grantee(snapshot, kind, named.required(kind)?.text().trim())?;
    Ok(Grant { grantee, permission: grant.required("Permission")?.value()? })
}

fn grantee(snapshot: &Snapshot, kind: &str, name: &str) -> Result<Grantee> {
    match kind.to_ascii_lowercase().as_str() {
        "id" => (name.parse().ok().filter(|id| snapshot.tenant(*id).is_some()).map(Grantee::Tenant))
            .ok_or_else(|| Error::invalid_argument("ID", name, "the id of a tenant")),
        "uri" => (GROUPS.iter().find(|(uri, _)| *uri == name).map(|(_, group)| *group)).ok_or_else(|| {
            Error::invalid_argument("URI", name, "the URI of AllUsers, AuthenticatedUsers or LogDelivery")
        }),
        "emailaddress" => Err(Code::UnresolvableGrantByEmailAddress.into()),
        _ => Err(Error::invalid_argument("Grantee", kind, "named by id or by uri")),
    }
}

fn acl_of(mut grants: Vec<Grant>, owner: TenantId) -> Result<Acl> {
    if grants.len() > Acl::MAX_GRANTS {
        return Err(Code::MalformedACLError.because(format!("An ACL has {} grants at most.", Acl::MAX_GRANTS)));
    }
    // Grants to groups are the ones to notice, so they are listed first.
    grants.sort_by_key(|grant| matches!(grant.grantee, Grantee::Tenant(_)));
    Ok(if Acl::Private.grants(owner).eq(grants.iter().copied()) { Acl::Private } else { Acl::Grants(grants) })
}

/// While ACLs are switched off, they read as private.
pub fn to_xml(snapshot: &Snapshot, bucket: &Bucket, acl: &Acl) -> Xml {
    let acl = if bucket.ownership == Some(Ownership::BucketOwnerEnforced) { &Acl::Private } else { acl };
    let mut xml = Xml::new("AccessControlPolicy");
    xml.nest("Owner", |xml| write_tenant(xml, snapshot, bucket.tenant));
    xml.nest("AccessControlList", |xml| {
        for grant in acl.grants(bucket.tenant) {
            xml.nest("Grant", |xml| {
                match grant.grantee {
                    Grantee::Tenant(id) => {
                        xml.nest_with_attributes("Grantee", TENANT_TYPE, |xml| write_tenant(xml, snapshot, id))
                    }
                    group => xml.nest_with_attributes("Grantee", GROUP_TYPE, |xml| {
                        xml.optional("URI", GROUPS.iter().find(|(_, known)| *known == group).map(|(uri, _)| uri));
                    }),
                }
                .value("Permission", grant.permission);
            });
        }
    });
    xml
}

pub fn write_tenant(xml: &mut Xml, snapshot: &Snapshot, id: TenantId) {
    xml.value("ID", id).optional("DisplayName", snapshot.tenant(id).map(|tenant| &tenant.name));
}
