//! What stands in front of S3 on each core, for the times when the node cannot serve.
//!
//! Today's SDKs make three attempts within a fraction of a second, which is over before a load balancer has turned away
//! from a node. So a node that is starting makes requests wait, and one in a cluster with a fault is slow to refuse.

use ballast_cluster::Core;
use ballast_http::{Body, Handler, Method, Refusal, Request, Response, Status};
use ballast_io::{lock::OnceCell, now, sleep_until, timeout};
use ballast_observe::RequestId;
use ballast_s3::S3;
use std::{rc::Rc, time::Duration};

/// Two of these outlast the lease of a node that is cut off, and the health checks that then fail.
const REFUSAL_DELAY: Duration = Duration::from_secs(3);
const STARTING: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<Error><Code>ServiceUnavailable</Code><Message>This node is starting.</Message></Error>"#;

#[derive(Default)]
pub struct Gate(OnceCell<(Rc<Core>, S3)>);

impl Gate {
    pub async fn open(&self, core: Rc<Core>, s3: S3) {
        _ = self.0.set((core, s3)).await;
    }

    pub fn begin_drain(&self) {
        if let Some((_, s3)) = self.0.get() {
            s3.begin_drain();
        }
    }
}

impl Handler for Gate {
    async fn handle(&self, request: &Request, body: &mut Body) -> Response {
        let is_health_check = request.method() == Method::Options
            && request.header("origin").is_none()
            && matches!(request.path(), "/" | "*");
        if !is_health_check && !self.0.is_initialized() {
            _ = Box::pin(timeout(REFUSAL_DELAY, self.0.wait())).await;
        }
        let Some((core, s3)) = self.0.get() else { return unavailable().with_body(STARTING) };
        if is_health_check && core.is_leaving() {
            return unavailable();
        }
        let arrived = now();
        let response = s3.handle(request, body).await;
        if response.status() == Status::ServiceUnavailable && !is_health_check && misses_a_node(core) {
            Box::pin(sleep_until(arrived + REFUSAL_DELAY)).await;
        }
        response
    }

    fn refuse(&self, refusal: Refusal) -> Response {
        self.0.get().map_or_else(|| unavailable().with_body(STARTING), |(_, s3)| s3.refuse(refusal))
    }
}

fn misses_a_node(core: &Core) -> bool {
    let view = core.peers.view();
    core.is_leaving() || !view.nodes.keys().all(|node| view.is_up(*node))
}

fn unavailable() -> Response {
    let response =
        Response::new(Status::ServiceUnavailable).with_header("x-amz-request-id", RequestId::of_this_request());
    response.with_header("Content-Type", "application/xml").with_header("Retry-After", 1)
}
