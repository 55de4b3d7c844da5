//! XML, and bucket and group policies.

use crate::{
    access::{
        action::Action,
        policy::{Facts, Identity, Key, Policy, PolicyKind, Question, Verdict},
    },
    xml::{Element, Xml},
};
use ballast_types::TenantId;
use std::borrow::Cow;

pub fn xml(input: &[u8]) -> bool {
    let parsed = Element::parse_any(input);
    assert_eq!(parsed.is_ok(), Element::parse_keeping_line_ends(input).is_ok());
    let Ok(root) = parsed else { return false };
    assert!(check_element(&root, 1) < input.len(), "a document has expanded");
    assert!(Element::parse_any(&[input, b"<Second/>".as_slice()].concat()).is_err());
    true
}

pub fn xml_samples() -> Vec<Vec<u8>> {
    [
        "<?xml version='1.0'?><R a='&lt;'><A>é&#x41;<![CDATA[b]]></A><!--c--><B/></R>",
        "<s:Delete xmlns:s=\"any\">\r\n<s:Object><s:Key> a&amp;b&#13;</s:Key></s:Object></s:Delete>\n",
        "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>",
    ]
    .map(Vec::from)
    .into()
}

/// Returns the bytes of names and text that it holds.
fn check_element(element: &Element, depth: usize) -> usize {
    assert!(depth <= 16);
    // XML has no reference for a NUL.
    if !element.text().contains('\0') {
        let mut written = Xml::new("Root");
        written.content(element.text());
        assert_eq!(Element::parse(written.finish().as_bytes(), "Root").unwrap().text(), element.text());
    }
    let below: usize = element.all_children().iter().map(|child| check_element(child, depth + 1)).sum();
    element.name().len() + element.text().len() + below
}

/// Accepts a policy of either kind.
pub fn policies(input: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(input) else { return false };
    let accepted = [PolicyKind::Bucket, PolicyKind::Group].map(|kind| {
        let Ok(policy) = Policy::parse(text, kind) else { return false };
        let judged = verdicts(&policy);
        // Spaces, escapes and the order of names must mean nothing.
        let rewritten = serde_json::from_str::<serde_json::Value>(text).unwrap().to_string();
        if rewritten.len() <= PolicyKind::MAX_BYTES {
            let same = Policy::parse(&rewritten, kind).unwrap();
            assert_eq!((judged, policy.is_public()), (verdicts(&same), same.is_public()));
        }
        true
    });
    assert_ne!(accepted, [true, true], "a bucket's policy names principals, and a group's does not");
    accepted.contains(&true)
}

pub fn policies_samples() -> Vec<Vec<u8>> {
    [
        r#"{"Statement":{"Effect":"Allow","Principal":"*","Action":"s3:Get*","Resource":"arn:aws:s3:::b/a*?"}}"#,
        r#"{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Action":["s3:GetObject","s3:PutObject"],
            "Resource":"arn:aws:s3:::b/${aws:username, 'guest'}/*"}]}"#,
        r#"{"Statement":[{"Sid":"a","Effect":"Deny","Principal":{"AWS":"*"},"NotAction":"s3:PutObject","Resource":"*",
            "Condition":{"IpAddress":{"aws:SourceIp":"10.0.0.0/8"},"StringLike":{"s3:prefix":["1*","b?"]},
            "NumericLessThan":{"s3:max-keys":10}}}]}"#,
    ]
    .map(Vec::from)
    .into()
}

/// Gives every condition key the same value, or none.
struct Uniform(Option<&'static str>);

impl Facts for Uniform {
    fn values(&self, _: &Key) -> Vec<Cow<'_, str>> {
        self.0.into_iter().map(Cow::Borrowed).collect()
    }
}

fn verdicts(policy: &Policy) -> Vec<Verdict> {
    let mut found = Vec::new();
    for facts in [None, Some("1"), Some("10.0.0.1")].map(Uniform) {
        for who in [Identity::Anonymous, Identity::Root(TenantId(7))] {
            for (action, resource) in [(Action::GetObject, "b/aé"), (Action::PutObject, "b/guest/k")] {
                found.push(policy.verdict(&Question::new(who, action, resource, &facts)));
            }
        }
    }
    found
}
