//! Cross-origin rules: their configuration, a browser's preflight, and the headers on other responses.

use super::{not_configured, set};
use crate::{
    call::Call,
    error::{Code, Result},
    router::Operation,
    xml::{Element, Xml},
};
use ballast_catalog::{BucketSetting, CorsRule};
use ballast_http::{Response, Status};

const MAX_RULES: usize = 100;
const MAX_REQUESTED_HEADERS: usize = 256;
const METHODS: [&str; 5] = ["GET", "PUT", "HEAD", "POST", "DELETE"];
const REQUEST_METHOD: &str = "access-control-request-method";
const VARY: &str = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";

pub async fn get(call: &Call<'_>) -> Result<Response> {
    let rules = &call.bucket()?.cors;
    if rules.is_empty() {
        return Err(not_configured(call, Code::NoSuchCORSConfiguration));
    }
    let mut xml = Xml::new("CORSConfiguration");
    for rule in rules {
        xml.nest("CORSRule", |xml| {
            xml.optional("ID", rule.id.as_ref());
            for (name, texts) in [
                ("AllowedOrigin", &rule.allowed_origins),
                ("AllowedMethod", &rule.allowed_methods),
                ("AllowedHeader", &rule.allowed_headers),
                ("ExposeHeader", &rule.expose_headers),
            ] {
                texts.iter().for_each(|text| _ = xml.text(name, text));
            }
            xml.optional("MaxAgeSeconds", rule.max_age_secs);
        });
    }
    Ok(xml.into_response())
}

pub async fn put(call: &Call<'_>) -> Result<Response> {
    let root = Element::parse(call.body(), "CORSConfiguration")?;
    let rules = root.allow_only(&["CORSRule"])?.children("CORSRule").map(read_rule).collect::<Result<Vec<_>>>()?;
    if !(1..=MAX_RULES).contains(&rules.len()) {
        return Err(Code::MalformedXML.because(format!("A CORS configuration has from 1 to {MAX_RULES} rules.")));
    }
    set(call, BucketSetting::Cors(rules), Status::Ok).await
}

pub async fn delete(call: &Call<'_>) -> Result<Response> {
    set(call, BucketSetting::Cors(Vec::new()), Status::NoContent).await
}

fn read_rule(element: &Element) -> Result<CorsRule> {
    element.allow_only(&["ID", "AllowedOrigin", "AllowedMethod", "AllowedHeader", "ExposeHeader", "MaxAgeSeconds"])?;
    let texts = |name, most_wildcards| -> Result<Vec<String>> {
        let checked = |child: &Element| match child.text().trim() {
            text if text.matches('*').count() <= most_wildcards && !text.contains(char::is_control) => Ok(text.into()),
            text => Err(Code::InvalidRequest.because(format!("{name} {text:?} has too many wildcards, or a control."))),
        };
        element.children(name).map(checked).collect()
    };
    let rule = CorsRule {
        id: element.child_text("ID")?.map(String::from),
        allowed_origins: texts("AllowedOrigin", 1)?,
        allowed_methods: texts("AllowedMethod", 0)?,
        allowed_headers: texts("AllowedHeader", 1)?,
        expose_headers: texts("ExposeHeader", 0)?,
        max_age_secs: element.child_value("MaxAgeSeconds")?,
    };
    if rule.allowed_origins.is_empty() || rule.allowed_methods.is_empty() {
        return Err(Code::MalformedXML.because("A CORSRule needs an AllowedOrigin and an AllowedMethod."));
    }
    match rule.allowed_methods.iter().find(|method| !METHODS.contains(&method.as_str())) {
        Some(method) => Err(Code::InvalidRequest.because(format!("CORS cannot allow the method {method}."))),
        None => Ok(rule),
    }
}

pub async fn preflight(call: &Call<'_>) -> Result<Response> {
    let (Some(origin), Some(method)) = (call.http.header("origin"), call.http.header(REQUEST_METHOD)) else {
        return Err(Code::BadRequest.because("A preflight needs the Origin and Access-Control-Request-Method headers."));
    };
    let requested: Vec<_> =
        call.http.header_list("access-control-request-headers").map(str::to_ascii_lowercase).collect();
    if requested.len() > MAX_REQUESTED_HEADERS {
        return Err(Code::BadRequest.because("The preflight asks about too many headers."));
    }
    let allows_headers = |rule: &&CorsRule| {
        let allowed: Vec<_> = rule.allowed_headers.iter().map(|name| name.to_ascii_lowercase()).collect();
        requested.iter().all(|name| allowed.iter().any(|pattern| matches(pattern, name)))
    };
    let rule = rules_for(&call.bucket()?.cors, origin, method).find(allows_headers).ok_or(Code::AccessForbidden)?;
    let mut response = Response::new(Status::Ok).with_header("Vary", VARY);
    write_grant(&mut response, rule, origin);
    if !requested.is_empty() {
        response.add_header("Access-Control-Allow-Headers", requested.join(", "));
    }
    Ok(response)
}

/// Errors get these too, or a page could not read them.
pub fn add_headers(call: &Call<'_>, response: &mut Response) {
    let rules = call.bucket.as_ref().map_or([].as_slice(), |bucket| &bucket.cors);
    if rules.is_empty() || call.operation == Operation::Preflight {
        return;
    }
    // Without this, a cache could give a page the response that it kept from a request with no origin.
    response.add_header("Vary", VARY);
    let method = call.http.header(REQUEST_METHOD).unwrap_or(call.http.method().as_str());
    if let Some(origin) = call.http.header("origin")
        && let Some(rule) = rules_for(rules, origin, method).next()
    {
        write_grant(response, rule, origin);
    }
}

fn rules_for<'r>(rules: &'r [CorsRule], origin: &str, method: &str) -> impl Iterator<Item = &'r CorsRule> {
    rules.iter().filter(move |rule| {
        rule.allowed_methods.iter().any(|allowed| allowed == method)
            && rule.allowed_origins.iter().any(|pattern| matches(pattern, origin))
    })
}

fn matches(pattern: &str, text: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

fn write_grant(response: &mut Response, rule: &CorsRule, origin: &str) {
    if rule.allowed_origins.iter().any(|pattern| pattern != "*" && matches(pattern, origin)) {
        response.add_header("Access-Control-Allow-Origin", origin);
        response.add_header("Access-Control-Allow-Credentials", true);
    } else {
        response.add_header("Access-Control-Allow-Origin", "*");
    }
    response.add_header("Access-Control-Allow-Methods", rule.allowed_methods.join(", "));
    if !rule.expose_headers.is_empty() {
        response.add_header("Access-Control-Expose-Headers", rule.expose_headers.join(", "));
    }
    if let Some(secs) = rule.max_age_secs {
        response.add_header("Access-Control-Max-Age", secs);
    }
}
