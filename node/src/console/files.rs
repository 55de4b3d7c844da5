//! The console's files, which are built into the binary.

use ballast_http::{Method, Request, Response, Status};

/// Nothing loads from elsewhere, no inline script runs, and no script can turn a string into HTML.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($name:literal),+ $(,)?) => {
        &[$(($name, include_str!(concat!("web/", $name)))),+]
    };
}

const FILES: &[(&str, &str)] = files![
    "icon.svg",
    "index.html",
    "lib/api.js",
    "lib/dom.js",
    "lib/format.js",
    "lib/forms.js",
    "lib/live.js",
    "lib/s3.js",
    "login.js",
    "main.js",
    "operator/charts.js",
    "operator/disks.js",
    "operator/hardware.js",
    "operator/ilm.js",
    "operator/logins.js",
    "operator/overview.js",
    "operator/settings.js",
    "operator/tenants.js",
    "operator/upgrade.js",
    "operator/work.js",
    "style.css",
    "tenant/bucket_settings.js",
    "tenant/buckets.js",
    "tenant/frame.js",
    "tenant/keys.js",
    "tenant/lifecycle.js",
    "tenant/object.js",
    "tenant/objects.js",
    "tenant/upload.js",
    "tenant/users.js",
];

/// They hold nothing of the cluster's, so anyone may have them.
pub fn file(request: &Request) -> Option<Response> {
    let wanted = if request.path() == "/" { "index.html" } else { request.path().strip_prefix("/console/")? };
    let is_read = matches!(request.method(), Method::Get | Method::Head);
    let (name, text) = FILES.iter().find(|(name, _)| is_read && *name == wanted)?;
    let kind = match name.rsplit_once('.')?.1 {
        "html" => "text/html",
        "css" => "text/css",
        "svg" => "image/svg+xml",
        _ => "text/javascript",
    };
    let response = Response::new(Status::Ok)
        .with_header("Content-Type", format_args!("{kind}; charset=utf-8"))
        .with_header("Content-Security-Policy", CONTENT_SECURITY_POLICY)
        .with_header("Cross-Origin-Opener-Policy", "same-origin")
        .with_header("Referrer-Policy", "no-referrer")
        .with_header("X-Content-Type-Options", "nosniff")
        .with_header("Cache-Control", "no-cache");
    Some(response.with_body(*text))
}
