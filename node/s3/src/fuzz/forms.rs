//! The bodies of browser forms, with their policies.

use super::NOW;
use crate::{
    error::Result,
    form::{
        multipart::{Fields, FormReader},
        policy::FormPolicy,
    },
    payload::Source,
};
use ballast_types::Timestamp;
use base64::prelude::{BASE64_STANDARD, Engine};
use futures::FutureExt;
use memchr::memmem;

/// Within a delimiter's length of the limit on fields, the cuts decide whether a form is over it.
const MAX_COMPARED_BYTES: usize = 60 << 10;

/// Takes a body whose boundary is `edge`.
pub fn post_forms(input: &[u8]) -> bool {
    let outcome = |piece_bytes: usize, room_bytes: usize| {
        read_form(input, piece_bytes, room_bytes).now_or_never().unwrap().map_err(|error| error.code())
    };
    let (whole, cut) = (outcome(usize::MAX, 8192), outcome(1 + input.len() % 7, 1 + input.len() % 5));
    if input.len() <= MAX_COMPARED_BYTES {
        assert_eq!(whole, cut);
    }
    let Ok((mut fields, file_name, file)) = whole else { return false };
    let field_bytes: usize = fields.iter().map(|(name, value)| name.len() + value.len()).sum();
    assert!(field_bytes + file_name.len() + file.len() < input.len());
    assert!(fields.keys().all(|name| ballast_http::is_header_name(name)));
    assert!(!file_name.contains(['/', '\\']) && memmem::find(&file, b"\r\n--edge").is_none());

    let Some(encoded) = fields.get("policy") else { return true };
    let Ok(policy) = FormPolicy::parse(encoded) else { return false };
    let is_allowed = policy.check(&fields, NOW).is_ok() && policy.file_bytes.contains(&(file.len() as u64));
    assert!(policy.check(&fields, Timestamp::from_millis(u64::MAX)).is_err(), "a policy never expires");
    // A policy's names are in lower case, so none can cover this one.
    fields.insert("Extra".into(), String::new());
    assert!(policy.check(&fields, NOW).is_err(), "a field that the policy does not name is allowed");
    is_allowed
}

pub fn post_forms_samples() -> Vec<Vec<u8>> {
    let policy = BASE64_STANDARD.encode(
        r#"{"expiration":"2030-01-01T00:00:00Z",
        "conditions":[{"acl":"private"},["starts-with","$key","up/"],["content-length-range",1,99]]}"#,
    );
    let field = |name: &str, value: &str| {
        format!("--edge\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let file = "--edge\r\ncontent-disposition: form-data; name=file; filename=\"c:\\a.txt\"\r\n\r\n\
                a\r\n--edg\r\n--edge--\r\n";
    let judged = [field("Key", "up/${filename}"), field("acl", "private"), field("policy", &policy)].concat();
    vec![(field("key", "k") + file).into_bytes(), (judged + file).into_bytes()]
}

/// The fields, the file's name and the file.
async fn read_form(body: &[u8], piece_bytes: usize, room_bytes: usize) -> Result<(Fields, String, Vec<u8>)> {
    let mut reader = FormReader::new(Trickle { rest: body, piece_bytes }, "multipart/form-data; boundary=edge")?;
    let (fields, file_name) = reader.read_fields().await?;
    let (mut file, mut room) = (Vec::new(), vec![0; room_bytes]);
    while let count @ 1.. = reader.read(&mut room).await? {
        file.extend_from_slice(&room[..count]);
    }
    Ok((fields, file_name, file))
}

/// Gives a few bytes at a time.
pub(crate) struct Trickle<'a> {
    pub rest: &'a [u8],
    pub piece_bytes: usize,
}

impl Source for Trickle<'_> {
    fn length(&self) -> Option<u64> {
        None
    }

    async fn read(&mut self, into: &mut [u8]) -> Result<usize> {
        let limit = self.piece_bytes.min(into.len());
        Ok(std::io::Read::read(&mut self.rest, &mut into[..limit]).unwrap())
    }
}
