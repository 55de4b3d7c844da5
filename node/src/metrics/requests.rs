//! The S3 requests that this node has served.

use super::page::Page;
use ballast_cluster::Core;
use ballast_s3::{OperationTraffic, Traffic};

const STATUS_CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

pub async fn write(page: &mut Page, core: &Core) {
    let Traffic { operations, errors } =
        core.node.on_each_core(async |_| Traffic::of_this_core()).await.into_iter().sum();
    let mut requests = page.counter("s3_requests_total", "Requests answered, by class of status.");
    for (operation, traffic) in &operations {
        for (status, count) in STATUS_CLASSES.iter().zip(traffic.responses) {
            requests.labelled(&[("operation", operation), ("status", status)], count);
        }
    }
    page.counter("s3_errors_total", "Requests that failed, by S3 error code.").each("code", errors);
    let mut latency = page.histogram("s3_request_duration_seconds", "From a request's head until its response begins.");
    for (operation, traffic) in &operations {
        latency.distribution(("operation", operation), &traffic.latency);
    }
    let mut by_operation = |name, help, count: fn(&OperationTraffic) -> u64| {
        page.counter(name, help).each("operation", operations.iter().map(|(name, traffic)| (name, count(traffic))));
    };
    by_operation("s3_received_bytes_total", "Bytes of request bodies.", |it| it.received_bytes);
    by_operation("s3_sent_bytes_total", "Bytes of response bodies.", |it| it.sent_bytes);
    by_operation("s3_broken_responses_total", "Responses that the node began and could not finish.", |it| it.broken);
}
