//! The steps that every request takes, from its parsed head to its response.

use crate::{
    access::{self, PolicyCache},
    bucket::cors,
    budget::Budget,
    call::{Call, Memo, cut_off},
    error::{Code, Error, Result},
    observe::{self, Watch},
    payload::Payload,
    request::{Headers, Query, Target},
    router::{self, Operation},
    select::Scanners,
    signature::{self, Caller, Carrier, Scheme, SigningKeys},
};
use ballast_catalog::{AccessKey, Catalog, Consistency};
use ballast_grid::Grid;
use ballast_http::{Body, Handler, Method, Refusal, Request, Response, Status};
use ballast_observe::RequestId;
use std::{cell::Cell, rc::Rc, sync::Arc};

#[derive(Clone, Debug, Default)]
pub struct Config {
    /// A host of `BUCKET.DOMAIN` names a bucket.
    pub domains: Vec<String>,
    /// Refuses an `Authorization` header that leaves `host`, `Content-Type` or any `x-amz-*` header unsigned.
    pub require_signed_headers: bool,
}

/// One core's S3 endpoint.
pub struct S3 {
    pub(crate) grid: Rc<Grid>,
    pub(crate) config: Config,
    pub(crate) signing_keys: SigningKeys,
    pub(crate) scanners: Scanners,
    pub(crate) policies: PolicyCache,
    pub(crate) budget: Budget,
    is_draining: Cell<bool>,
}

impl Handler for S3 {
    async fn handle(&self, http: &Request, body: &mut Body) -> Response {
        let id = RequestId::of_this_request();
        let response = match self.is_health_check(http) {
            true => self.health(),
            false => self.answer(id, http, http.path(), None, body).await,
        };
        response.with_header("x-amz-request-id", id).with_header("Server", "Ballast")
    }

    fn refuse(&self, refusal: Refusal) -> Response {
        let code = match refusal {
            Refusal::Malformed(_) | Refusal::NeedsHttp11 => Code::BadRequest,
            Refusal::HeadTooLarge => Code::RequestHeaderSectionTooLarge,
            Refusal::TimedOut => Code::RequestTimeout,
            Refusal::UnknownMethod => Code::MethodNotAllowed,
            Refusal::UnknownTransferCoding => Code::XNotImplemented,
            Refusal::HandlerPanicked => Code::InternalError,
        };
        let id = RequestId::of_this_request();
        observe::refusal(code);
        let mut response = code.because(refusal.to_string()).to_response("", id);
        if refusal == Refusal::UnknownMethod {
            response.add_header("Allow", "GET, PUT, HEAD, POST, DELETE, OPTIONS");
        }
        response.with_header("x-amz-request-id", id)
    }
}

impl S3 {
    pub fn new(grid: Rc<Grid>, config: Config) -> Self {
        Self {
            grid,
            config,
            signing_keys: SigningKeys::default(),
            scanners: Scanners::default(),
            policies: PolicyCache::default(),
            budget: Budget::default(),
            is_draining: Cell::new(false),
        }
    }

    /// Fails the health check from now on, so that load balancers turn away. Requests are still served.
    pub fn begin_drain(&self) {
        self.is_draining.set(true);
    }

    /// Serves a request for `path` from someone who has proved in another way that they may act as `key` does.
    pub async fn handle_for(&self, key: Arc<AccessKey>, path: &str, http: &Request, body: &mut Body) -> Response {
        let id = RequestId::of_this_request();
        let caller = Caller { key, scheme: Scheme::V4, carrier: Carrier::Header, signed_at: None };
        self.answer(id, http, path, Some(caller), body).await.with_header("x-amz-request-id", id)
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.grid.catalog
    }

    /// With the bucket in `Host`, a browser's preflight has the same path.
    fn is_health_check(&self, http: &Request) -> bool {
        let names_no_bucket =
            || Target::parse(http.host(), "/", &self.config.domains).is_ok_and(|target| target.bucket.is_empty());
        http.method() == Method::Options
            && matches!(http.path(), "/" | "*")
            && (http.header("origin").is_none() || names_no_bucket())
    }

    fn health(&self) -> Response {
        let can_serve = !self.is_draining.get() && self.catalog().has_lease();
        Response::new(if can_serve { Status::Ok } else { Status::ServiceUnavailable })
    }

    async fn answer(
        &self,
        id: RequestId,
        http: &Request,
        path: &str,
        known: Option<Caller>,
        body: &mut Body,
    ) -> Response {
        let mut watch = Watch::start(http);
        let mut call = match self.parse(id, http, path, &mut watch).await {
            Ok(call) => call,
            Err(error) => return watch.end_unparsed(failure(&error, http, id), &error),
        };
        call.caller = known;
        watch.meter(body);
        let (mut response, error) = match run(&mut call, body).await {
            Ok(response) => (response, None),
            Err(error) => (failure(&error, http, id), Some(error)),
        };
        cors::add_headers(&call, &mut response);
        watch.describe(call, &response, error.as_ref());
        watch.end(&mut response, error.as_ref(), body.read_bytes());
        response
    }

    async fn parse<'r>(
        &'r self,
        id: RequestId,
        http: &'r Request,
        path: &'r str,
        watch: &mut Watch<'_>,
    ) -> Result<Call<'r>> {
        let target = Target::parse(http.host(), path, &self.config.domains)?;
        let query = Query::parse(http.query())?;
        let headers = Headers::new(http, &query);
        let operation = router::route(http.method(), &target, &query, &headers)?;
        watch.operation = Some(operation);
        let serving = self.catalog().serving().await?;
        Ok(Call {
            s3: self,
            id,
            time: ballast_io::wall_clock(),
            http,
            operation,
            bucket: serving.snapshot.bucket(&target.bucket).cloned(),
            target,
            query,
            headers,
            snapshot: serving.snapshot,
            is_leased: serving.leased,
            caller: None,
            memo: Memo::default(),
        })
    }
}

/// The only way to an operation, so none can skip its signature, its authorisation or the checks on its body.
async fn run<'r>(call: &mut Call<'r>, body: &'r mut Body) -> Result<Response> {
    if !call.is_leased && !is_served_when_cut_off(call)? {
        return Err(cut_off());
    }
    // A preflight repeats the URL of another request, whose signature is not for OPTIONS.
    let mut chunk_signer = None;
    if call.caller.is_none() && call.operation != Operation::Preflight {
        (call.caller, chunk_signer) = signature::authenticate(call)?;
    }
    call.headers.refuse_what_is_not_built()?;
    call.memo.payload.set(Some(Payload::new(body, &call.headers, chunk_signer)?));
    access::authorize(call).await?;
    call.load_body().await?;
    let response = call.operation.run(call).await?;
    call.pay_for(response)
}

/// Only what its consistency value promises without a majority, and never a bucket's settings.
fn is_served_when_cut_off(call: &Call<'_>) -> Result<bool> {
    use Operation::*;
    let is_on_objects = !call.key().is_empty()
        || matches!(call.operation, HeadBucket | GetBucketLocation | Preflight | DeleteObjects | PostObject)
        || matches!(call.operation, ListObjects | ListObjectsV2 | ListObjectVersions | ListMultipartUploads);
    let is_read = matches!(call.http.method(), Method::Get | Method::Head | Method::Options);
    let is_promised = match call.consistency(call.bucket()?)? {
        Consistency::StrongSite => true,
        Consistency::ReadAfterNewWrite | Consistency::Available => is_read || call.operation == SelectObjectContent,
        Consistency::All | Consistency::StrongGlobal => false,
    };
    Ok(is_on_objects && is_promised)
}

fn failure(error: &Error, http: &Request, id: RequestId) -> Response {
    // The query is left out: it may hold a signature or a key.
    let (method, path) = (http.method(), observe::without_signature(http.path()));
    let code = error.code().as_str();
    if observe::is_worth_a_warning(error) {
        tracing::warn!(%method, path, code, error = error.message(), "a request failed");
    } else {
        tracing::debug!(%method, path, code, "a request was refused");
    }
    error.to_response(http.path(), id)
}
