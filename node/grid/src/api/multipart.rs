//! Multipart uploads.

use crate::{
    Attributes, Checksum, ChecksumAlgorithm, ChecksumKind, Cipher, Conditions, ContentId, ETag, Grid, Lock, Part,
    Piece, Result, Target, Upload, UploadState, Version,
    logic::{
        ledger::Terms,
        objects::NewVersion,
        uploads::{AbortUpload, CompleteUpload, CreateUpload, FindUpload, ListParts, PutPart},
    },
    ranges::write_level,
};

impl Grid {
    pub async fn create_upload(
        &self,
        target: &Target,
        attributes: Attributes,
        lock: Lock,
        checksum: Option<(ChecksumAlgorithm, ChecksumKind)>,
        cipher: Option<&Cipher>,
    ) -> Result<Upload> {
        let (id, initiated) = (ContentId::generate(), self.catalog.birth_time());
        let encryption = cipher.map(|cipher| cipher.encryption.clone());
        let upload = Upload { id, initiated, attributes, lock, checksum, encryption };
        self.command_under_terms(target, |bucket| CreateUpload { terms: Terms::of(bucket), upload: upload.clone() })
            .await?;
        Ok(upload)
    }

    pub async fn upload(&self, target: &Target, id: ContentId) -> Result<UploadState> {
        self.survey(&target.row, for_uploads(target), FindUpload(id)).await
    }

    /// The piece must have been written with the upload's cipher.
    pub async fn put_part(
        &self,
        target: &Target,
        upload: ContentId,
        number: u16,
        piece: Piece,
        digest: [u8; 16],
        checksum: Option<Checksum>,
    ) -> Result<Part> {
        self.admit(&target.bucket, piece.size(), 0).await?;
        let level = write_level(target.consistency);
        piece
            .commit(async |piece| {
                self.command(&target.row, level, PutPart { upload, number, digest, checksum, piece }).await
            })
            .await
    }

    /// Up to 10,000, of an open upload or a completed one. It does not say whether the upload exists.
    pub async fn list_parts(
        &self,
        target: &Target,
        upload: ContentId,
        after_number: u16,
        limit: usize,
    ) -> Result<Vec<Part>> {
        self.look_up(&target.row, for_uploads(target), || ListParts { upload, after_number, limit }).await
    }

    /// `parts` are in ascending order, each with its piece as listed. One that has been replaced since is refused.
    pub async fn complete_upload(
        &self,
        target: &Target,
        upload: ContentId,
        parts: Vec<(u16, ContentId)>,
        etag: ETag,
        checksum: Option<Checksum>,
        conditions: Conditions,
    ) -> Result<Version> {
        self.admit(&target.bucket, 0, 1).await?;
        self.command_under_terms(target, |bucket| CompleteUpload {
            new: NewVersion::new(bucket, self.terms_of_write(bucket, target), &conditions, etag, &checksum),
            upload,
            parts: parts.clone(),
        })
        .await
    }

    pub async fn abort_upload(&self, target: &Target, upload: ContentId) -> Result<()> {
        self.command(&target.row, write_level(target.consistency), AbortUpload(upload)).await
    }
}

/// An upload's next step is a write that builds on its last one, so a replica that is behind will not do.
fn for_uploads(target: &Target) -> ballast_catalog::Consistency {
    use ballast_catalog::Consistency::{Available, ReadAfterNewWrite};
    if target.consistency == Available { ReadAfterNewWrite } else { target.consistency }
}
