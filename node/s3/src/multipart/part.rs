//! UploadPart and UploadPartCopy.

use super::{MAX_PARTS, find_open};
use crate::{
    call::Call,
    error::{Code, Result},
    object::{
        copy::{OpenSource, SOURCE_RANGE},
        encryption,
        ingest::{Ingest, Ingested, check_size},
        patience::{self, Waited},
        put::{digests_of_upload, take_upload},
        range,
        reply::{self, Quoted},
    },
    payload::{Digests, Source, checksum},
    xml::Xml,
};
use ballast_grid::{ChecksumAlgorithm, Cipher, ETag, Grid, Part, Target, Upload};
use ballast_http::{Response, Status};
use std::rc::Rc;

const MAX_PART_BYTES: u64 = 5 << 30;

/// Where a part goes.
struct Slot {
    grid: Rc<Grid>,
    target: Target,
    upload: Upload,
    number: u16,
    cipher: Option<Cipher>,
}

impl Slot {
    async fn open(call: &Call<'_>) -> Result<Self> {
        let number = call.query.number("partNumber", 1..=MAX_PARTS.into())?;
        let number = number.ok_or_else(|| Code::InvalidArgument.because("A part needs a partNumber."))? as u16;
        let (grid, target) = (call.s3.grid.clone(), call.new_target()?);
        let (customer_key, upload) = (encryption::OWN_KEY.parse(call)?, find_open(call, &target).await?);
        let cipher = grid.open_cipher(&target, upload.encryption.as_ref(), customer_key.as_ref()).await?;
        Ok(Self { grid, target, upload, number, cipher })
    }

    fn algorithm(&self) -> Option<ChecksumAlgorithm> {
        self.upload.checksum.map(|(algorithm, _)| algorithm)
    }

    async fn ingest(&self, size_bytes: u64, digests: Digests) -> Result<Ingest> {
        check_size(size_bytes, MAX_PART_BYTES)?;
        self.grid.admit(&self.target.bucket, size_bytes, 0).await?;
        Ok(Ingest::new(&self.grid, &self.target, self.cipher.clone(), &self.upload.attributes, None, digests))
    }

    async fn commit(&self, Ingested { piece, digest, checksum }: Ingested) -> Result<Part> {
        Ok(self.grid.put_part(&self.target, self.upload.id, self.number, piece, digest, Some(checksum)).await?)
    }
}

pub fn etag_of(part: &Part) -> ETag {
    ETag { digest: part.digest, parts: 0 }
}

pub async fn upload(call: &Call<'_>) -> Result<Response> {
    let (mut payload, slot) = (take_upload(call)?, Slot::open(call).await?);
    let ingest = slot.ingest(payload.length().unwrap_or(0), digests_of_upload(call, slot.algorithm())?).await?;
    let part = slot.commit(ingest.receive(&mut payload, MAX_PART_BYTES).await?).await?;
    let mut response = Response::new(Status::Ok).with_header("ETag", Quoted(etag_of(&part)));
    if let Some(checksum) = &part.checksum {
        reply::add_checksum(&mut response, checksum, 0);
    }
    encryption::add_headers(&mut response, call, slot.upload.encryption.as_ref());
    Ok(response)
}

pub async fn copy(call: &Call<'_>) -> Result<Response> {
    let (slot, source) = (Slot::open(call).await?, OpenSource::open(call).await?);
    let size = source.object.version.summary.size;
    let span = call.headers.get(SOURCE_RANGE).map_or(Ok(0..size), |text| range::for_copy(SOURCE_RANGE, text, size))?;
    let digests = Digests::new(slot.algorithm().unwrap_or(checksum::DEFAULT_ALGORITHM));
    let ingest = slot.ingest(span.end - span.start, digests).await?;
    let response = source.response(call, slot.upload.encryption.as_ref());
    let work = async move { slot.commit(ingest.copy(source.object.reader(span, source.cipher)).await?).await };
    Ok(match patience::wait_briefly(call, work).await? {
        Waited::Done(part) => response.with_body(to_xml(&part).finish()),
        Waited::Slow(work) => response.with_stream(None, patience::trickle(call.id, work, to_xml)),
    })
}

fn to_xml(part: &Part) -> Xml {
    let mut xml = Xml::new("CopyPartResult");
    xml.whole_second("LastModified", part.modified).value("ETag", Quoted(etag_of(part)));
    reply::write_part_checksum(&mut xml, part.checksum.as_ref());
    xml
}
