//! SelectObjectContent. The query engine is `ballast_select`; this gives it an object, a thread and a connection.

mod reply;
mod request;

use crate::{
    call::Call,
    error::{Code, Result},
    object::encryption,
};
use ballast_http::{Response, Status};
use ballast_io::{
    Worker,
    lock::{Semaphore, SemaphoreGuardArc},
};
use ballast_select::{self as select, MemoryPool, Scan};
use reply::{Job, Reply};
use std::{
    cell::OnceCell,
    sync::{Arc, LazyLock},
};

const MAX_SCANS_PER_CORE: usize = 64;
static PARQUET_MEMORY: LazyLock<MemoryPool> = LazyLock::new(|| MemoryPool::new(2 << 30));

/// What one core's scans share.
pub struct Scanners {
    permits: Arc<Semaphore>,
    /// Started by the first query.
    worker: OnceCell<Worker>,
}

impl Default for Scanners {
    fn default() -> Self {
        Self { permits: Arc::new(Semaphore::new(MAX_SCANS_PER_CORE)), worker: OnceCell::new() }
    }
}

impl Scanners {
    fn admit(&self) -> Result<(Worker, SemaphoreGuardArc)> {
        let busy = |cause| select::Code::Busy.because(format!("{cause}. Try again."));
        let permit = self.permits.try_acquire_arc().ok_or_else(|| busy("Too many queries are running".into()))?;
        let worker = match self.worker.get() {
            Some(worker) => worker.clone(),
            None => Worker::background("select", 1).map_err(|error| busy(format!("Cannot start a thread: {error}")))?,
        };
        Ok((self.worker.get_or_init(|| worker).clone(), permit))
    }
}

pub async fn select(call: &Call<'_>) -> Result<Response> {
    if !call.snapshot.tenant(call.bucket()?.tenant).is_some_and(|owner| owner.select_allowed) {
        return Err(Code::AccessDenied.because("S3 Select is switched off for the tenant that owns this bucket."));
    }
    if call.headers.get("range").is_some() {
        return Err(select::Code::UnsupportedRangeHeader.because("Use ScanRange in place of a Range header.").into());
    }
    let request::Options { request, wants_progress } = request::parse(call.body())?;
    let customer_key = encryption::key_for_reading(call)?;
    let object = call.found().await?;
    object.check_readable()?;
    let cipher = object.cipher(customer_key.as_ref()).await?;

    let (worker, permit) = call.s3.scanners.admit()?;
    let (size, now_millis) = (object.version.summary.size, call.time.to_jiff().as_millisecond());
    // Parsing a long query is too much work for a serving core.
    let prepare =
        move || Scan::new(request, size, now_millis, &PARQUET_MEMORY).map(|scan| Job { scan, _permit: permit });
    let job = worker.run(prepare).await?;
    let events = Reply::new(job, worker, object.clone(), cipher, wants_progress).begin().await?;
    Ok(Response::new(Status::Ok).with_header("Content-Type", "application/octet-stream").with_stream(None, events))
}
