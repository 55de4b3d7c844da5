//! One fuzz target for every parser, so that they share a build. `PARSER` chooses, and its samples go into `CORPUS`.

#![no_main]

use ballast_s3::fuzz as s3;
use std::{env, fs, sync::OnceLock};

type Check = fn(&[u8]) -> bool;

static CHECK: OnceLock<Check> = OnceLock::new();

fn choose() {
    let setting = |name| env::var(name).expect("tests/fuzz/run starts this");
    let (check, samples): (Check, _) = match setting("PARSER").as_str() {
        "http" => (ballast_http::fuzz::http_framing, ballast_http::fuzz::http_framing_samples()),
        "aws-chunked" => (s3::aws_chunked, s3::aws_chunked_samples()),
        "signatures" => (s3::signatures, s3::signatures_samples()),
        "forms" => (s3::post_forms, s3::post_forms_samples()),
        "xml" => (s3::xml, s3::xml_samples()),
        "policies" => (s3::policies, s3::policies_samples()),
        "sql" => (ballast_select::fuzz::sql, ballast_select::fuzz::sql_samples()),
        "peer" => (ballast_peer::fuzz::peer_messages, ballast_peer::fuzz::peer_messages_samples()),
        "disk" => (ballast_disk::fuzz::disk_records, ballast_disk::fuzz::disk_records_samples()),
        other => panic!("there is no parser named {other}"),
    };
    for (number, sample) in samples.iter().enumerate() {
        fs::write(format!("{}/sample-{number}", setting("CORPUS")), sample).expect("the corpus can be written");
    }
    CHECK.get_or_init(|| check);
}

libfuzzer_sys::fuzz_target!(init: choose(), |input: &[u8]| {
    CHECK.wait()(input);
});
