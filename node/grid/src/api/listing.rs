//! Listings, which read a bucket's ranges in order.

use crate::{
    ContentId, Grid, Listed, ListedUpload, ListedVersion, Result, Row, Summary, VersionId,
    logic::{
        Query,
        listing::{ListObjects, ListUploads, ListVersions, MAX_PAGE_ENTRIES, RangePage, Window},
    },
};
use ballast_catalog::{Bucket, Consistency};

#[derive(Clone, Copy)]
pub struct ListRequest<'a> {
    pub bucket: &'a Bucket,
    pub consistency: Consistency,
    pub prefix: &'a str,
    /// Empty for none.
    pub delimiter: &'a str,
    /// Keys and common prefixes up to this are left out. Empty for none.
    pub after_key: &'a str,
    /// More than 1,000 counts as 1,000.
    pub limit: usize,
}

pub struct Page<T> {
    /// Keys and common prefixes together, in the order of their bytes.
    pub entries: Vec<Listed<T>>,
    pub is_truncated: bool,
}

impl Grid {
    pub async fn list_objects(&self, request: ListRequest<'_>) -> Result<Page<Summary>> {
        self.list(request, None, |window, _: Option<()>| ListObjects(window)).await
    }

    /// With `after_version`, it starts within the versions of `after_key`.
    pub async fn list_versions(
        &self,
        request: ListRequest<'_>,
        after_version: Option<VersionId>,
    ) -> Result<Page<ListedVersion>> {
        self.list(request, after_version, ListVersions).await
    }

    /// With `after_upload`, it starts within the uploads of `after_key`.
    pub async fn list_uploads(
        &self,
        request: ListRequest<'_>,
        after_upload: Option<ContentId>,
    ) -> Result<Page<ListedUpload>> {
        self.list(request, after_upload, ListUploads).await
    }

    pub(crate) async fn list<T, Within, Q: Query<Reply = RangePage<T>>>(
        &self,
        request: ListRequest<'_>,
        mut within_key: Option<Within>,
        query: impl Fn(Window, Option<Within>) -> Q,
    ) -> Result<Page<T>> {
        let request = ListRequest { limit: request.limit.min(MAX_PAGE_ENTRIES), ..request };
        let prefix = Row::new(request.bucket.id, request.prefix);
        let window = Window { prefix, delimiter: request.delimiter.into(), limit: 0 };
        let after = Row::new(request.bucket.id, request.after_key);
        let start = match window.common_prefix(&after) {
            Some(common_prefix) => common_prefix.past_prefix(),
            None if within_key.is_some() => after.clone(),
            None => after.next(),
        };
        let start = start.max(window.prefix.clone());
        within_key.take_if(|_| start != after);
        let mut next = Some(start).filter(|start| *start < window.prefix.past_prefix() && request.limit > 0);
        let mut entries = Vec::new();
        // One more than asked for shows whether the page is the last.
        while let Some(row) = next.filter(|_| entries.len() <= request.limit) {
            let window = Window { limit: request.limit + 1 - entries.len(), ..window.clone() };
            let page = self.survey(&row, request.consistency, query(window, within_key.take())).await?;
            next = page.next;
            if entries.is_empty() { entries = page.entries } else { entries.extend(page.entries) }
        }
        let is_truncated = entries.len() > request.limit;
        entries.truncate(request.limit);
        Ok(Page { entries, is_truncated })
    }
}
