//! Uploads from a browser's form. A form that meets its policy becomes a PutObject, and is authorised as one.

pub(crate) mod multipart;
pub(crate) mod policy;

use crate::{
    access,
    call::Call,
    error::{Code, Error, Result},
    object,
    request::{check_key_length, url},
    signature::{self, Caller},
    tags,
    xml::Xml,
};
use ballast_http::{Response, Status};
use multipart::{Fields, FormReader, MAX_FIELD_BYTES};
use policy::FormPolicy;

const SIGNATURE_FIELDS: [&str; 6] =
    ["awsaccesskeyid", "signature", "x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature"];
const PLAIN_HEADERS: [&str; 7] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-md5",
    "content-type",
    "expires",
];

pub async fn post_object(call: &Call<'_>) -> Result<Response> {
    let bucket = call.bucket()?;
    let mut reader = FormReader::new(call.take_payload()?, call.http.header("content-type").unwrap_or_default())?;
    let (mut fields, file_name) = reader.read_fields().await?;
    insert_file_name(&mut fields, &file_name)?;
    let key = required(&fields, "key")?.to_owned();
    if key.is_empty() {
        return Err(Error::invalid_argument("key", "", "one character or more"));
    }
    check_key_length(&key)?;
    // The policy judges where the object really goes, whatever the form says.
    fields.insert("bucket".into(), bucket.name.clone());
    let caller = match fields.get("policy") {
        Some(encoded) => {
            let caller = verify_signature(call, &fields, encoded)?;
            let policy = FormPolicy::parse(encoded)?;
            policy.check(&fields, call.time)?;
            reader.allowed_file_bytes = policy.file_bytes;
            Some(caller)
        }
        None if SIGNATURE_FIELDS.iter().any(|name| fields.contains_key(*name)) => return Err(missing("policy")),
        // Nothing that is signed covers the fields.
        None => None,
    };
    let put = call.for_form(key, headers_of(call, &fields)?, caller);
    put.headers.refuse_what_is_not_built()?;
    access::authorize(&put).await?;
    let (response, etag) = object::store(&put, &mut reader).await?;
    Ok(answer(&put, &fields, response, &format!("\"{etag}\"")))
}

/// Nobody has been authenticated yet, and a long name that is used many times would take a hundred megabytes.
fn insert_file_name(fields: &mut Fields, file_name: &str) -> Result<()> {
    const VARIABLE: &str = "${filename}";
    let uses: usize = fields.values().map(|value| value.matches(VARIABLE).count()).sum();
    if uses * file_name.len() > MAX_FIELD_BYTES {
        return Err(Code::MaxPostPreDataLengthExceededError.into());
    }
    for value in fields.values_mut().filter(|value| value.contains(VARIABLE)) {
        *value = value.replace(VARIABLE, file_name);
    }
    Ok(())
}

fn missing(name: &str) -> Error {
    Error::invalid_argument(name, "", "among the form's fields, before the file")
}

fn required<'f>(fields: &'f Fields, name: &str) -> Result<&'f str> {
    fields.get(name).map(String::as_str).ok_or_else(|| missing(name))
}

fn verify_signature(call: &Call<'_>, fields: &Fields, policy: &str) -> Result<Caller> {
    let field = |name| required(fields, name);
    match fields.get("x-amz-algorithm").map(String::as_str) {
        None => signature::verify_form_v2(call, field("awsaccesskeyid")?, policy, field("signature")?),
        Some("AWS4-HMAC-SHA256") => {
            let (credential, date) = (field("x-amz-credential")?, field("x-amz-date")?);
            signature::verify_form_v4(call, credential, date, policy, field("x-amz-signature")?)
        }
        Some(other) => Err(Error::invalid_argument("x-amz-algorithm", other, "AWS4-HMAC-SHA256")),
    }
}

fn headers_of(call: &Call<'_>, fields: &Fields) -> Result<Vec<(String, String)>> {
    let mut headers = Fields::new();
    for (name, value) in fields {
        let (header, value) = match name.as_str() {
            "acl" => ("x-amz-acl", value.clone()),
            "tagging" => {
                let tags = tags::from_xml(value.as_bytes(), tags::MAX_OBJECT_TAGS)?;
                let pairs = tags.iter().map(|tag| format!("{}={}", url::encode(&tag.key), url::encode(&tag.value)));
                ("x-amz-tagging", pairs.collect::<Vec<_>>().join("&"))
            }
            name if SIGNATURE_FIELDS.contains(&name) => continue,
            name if name.starts_with("x-amz-") || PLAIN_HEADERS.contains(&name) => (name, value.clone()),
            _ => continue,
        };
        if value.contains(|c: char| c.is_ascii_control() && c != '\t') || headers.insert(header.into(), value).is_some()
        {
            return Err(Error::invalid_argument(name, "", "sent once only, and free of control characters"));
        }
    }
    for name in ["consistency-control", "x-amz-expected-bucket-owner"] {
        headers.extend(call.headers.get(name).map(|value| (name.into(), value.into())));
    }
    Ok(headers.into_iter().collect())
}

fn answer(put: &Call<'_>, fields: &Fields, mut response: Response, etag: &str) -> Response {
    let (bucket, key) = (&put.target.bucket, put.key());
    let redirect = fields.get("success_action_redirect").or(fields.get("redirect"));
    if let Some(target) = redirect.filter(|target| target.starts_with("http://") || target.starts_with("https://")) {
        let (page, fragment) = target.find('#').map_or((target.as_str(), ""), |at| target.split_at(at));
        let (joint, key, etag) = (if page.contains('?') { '&' } else { '?' }, url::encode(key), url::encode(etag));
        response.set_status(Status::SeeOther);
        return response
            .with_header("Location", format_args!("{page}{joint}bucket={bucket}&key={key}&etag={etag}{fragment}"));
    }
    let scheme = if put.http.client().is_secure { "https" } else { "http" };
    let (host, path) = (put.http.host(), put.http.path().trim_end_matches('/'));
    let location = format!("{scheme}://{host}{path}/{}", url::encode_path(key));
    response.add_header("Location", &location);
    match fields.get("success_action_status").map(String::as_str) {
        Some("200") => response.set_status(Status::Ok),
        Some("201") => {
            let mut xml = Xml::in_namespace("PostResponse", None);
            xml.text("Location", &location).text("Bucket", bucket).text("Key", key).text("ETag", etag);
            response.set_status(Status::Created);
            return response.with_header("Content-Type", "application/xml").with_body(xml.finish());
        }
        _ => response.set_status(Status::NoContent),
    }
    response
}
