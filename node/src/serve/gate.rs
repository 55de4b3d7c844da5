//! What stands in front of S3 on each core: it answers while the node starts, and fails the health check in a drain.

use ballast_cluster::Core;
use ballast_http::{Body, Handler, Method, Refusal, Request, Response, Status};
use ballast_s3::S3;
use std::{cell::OnceCell, rc::Rc};

const STARTING: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<Error><Code>ServiceUnavailable</Code><Message>This node is starting.</Message></Error>"#;

#[derive(Default)]
pub struct Gate(OnceCell<(Rc<Core>, S3)>);

impl Gate {
    pub fn open(&self, core: Rc<Core>, s3: S3) {
        _ = self.0.set((core, s3));
    }

    pub fn begin_drain(&self) {
        if let Some((_, s3)) = self.0.get() {
            s3.begin_drain();
        }
    }
}

impl Handler for Gate {
    async fn handle(&self, request: &Request, body: &mut Body) -> Response {
        let Some((core, s3)) = self.0.get() else { return unavailable().with_body(STARTING) };
        let is_health_check = request.method() == Method::Options && request.header("origin").is_none();
        if is_health_check && matches!(request.path(), "/" | "*") && core.is_leaving() {
            return unavailable();
        }
        s3.handle(request, body).await
    }

    fn refuse(&self, refusal: Refusal) -> Response {
        self.0.get().map_or_else(|| unavailable().with_body(STARTING), |(_, s3)| s3.refuse(refusal))
    }
}

fn unavailable() -> Response {
    Response::new(Status::ServiceUnavailable)
        .with_header("Content-Type", "application/xml")
        .with_header("Retry-After", 1)
}
