//! The web console: its files, its logins' sessions, and their way to S3.
//!
//! A session's token travels in a header and never in a cookie, so no other page can make a browser use it.

mod files;
mod operations;
pub mod password;
mod sessions;
mod storage;
mod throttle;

pub use files::file;
pub use operations::routes;
pub use storage::S3_PREFIX;

use crate::{
    admin::{ApiError, is_in_the_clear},
    data_dir::Addresses,
};
use ballast_catalog::{Login, Snapshot};
use ballast_grid::Grid;
use ballast_http::Request;
use ballast_s3::S3;
use sessions::Sessions;
use std::{rc::Rc, sync::Arc};
use throttle::Throttle;
use ureq::http::Uri;

pub struct Console {
    addresses: Addresses,
    s3: S3,
    sessions: Sessions,
    throttle: Throttle,
}

impl Console {
    pub fn new(grid: Rc<Grid>, addresses: &Addresses) -> Self {
        Self {
            addresses: addresses.clone(),
            s3: S3::new(grid, ballast_s3::Config::default()),
            sessions: Sessions::default(),
            throttle: Throttle::default(),
        }
    }

    /// The login whose session has this token.
    pub fn login(&self, token: &str, snapshot: &Snapshot) -> Option<Arc<Login>> {
        self.sessions.login(token).filter(|login| is_current(login, snapshot))
    }
}

/// A login that has been deleted, or given a new password, has no sessions.
fn is_current(login: &Login, snapshot: &Snapshot) -> bool {
    snapshot.login(&login.name).is_some_and(|current| **current == *login)
}

/// Refuses what a browser sends on behalf of another page, which could otherwise use up a visitor's password guesses.
pub fn refuse_other_origins(request: &Request) -> Result<(), ApiError> {
    let is_own = match (request.header("sec-fetch-site"), request.header("origin")) {
        (Some(site), _) => matches!(site, "same-origin" | "none"),
        // The console is never served in the clear, so such a page has had its own name pointed at this machine.
        (None, Some(origin)) => origin
            .parse()
            .is_ok_and(|url: Uri| url.authority().is_some_and(|host| host == request.host()) && !is_in_the_clear(&url)),
        (None, None) => true,
    };
    if is_own { Ok(()) } else { Err(ApiError::Forbidden("a page of another origin sent this request".into())) }
}
