//! Who is calling, and what that lets them call.

use super::ApiError;
use ballast_catalog::Login;
use ballast_types::TenantId;
use serde::Serialize;
use serde_json::{Map, Value};
use std::{fmt, net::IpAddr, sync::Arc};
use zeroize::Zeroizing;

/// Who may call an operation.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Callers {
    /// The admin token, and operators' logins.
    Operators,
    /// Tenants' logins too. The request has a `tenant`, and the operation must touch no other.
    Tenants,
    /// Any login's session.
    Sessions,
    Anyone,
}

#[derive(Clone)]
pub enum Caller {
    Stranger,
    AdminToken,
    Login(Arc<Login>),
}

/// What is known of one request's sender.
pub struct Visit {
    pub caller: Caller,
    pub address: IpAddr,
    /// The bearer token, as offered.
    pub token: Zeroizing<String>,
}

impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stranger => f.write_str("anonymous"),
            Self::AdminToken => f.write_str("admin-token"),
            Self::Login(login) => write!(f, "console:{}", login.name),
        }
    }
}

impl Caller {
    /// The tenant that the caller is held to, or `None` for an operator. A stranger is refused.
    pub fn tenant(&self) -> Result<Option<TenantId>, ApiError> {
        let cause = "the admin token is missing or wrong: it is in the file admin-token in the data directory";
        match self {
            Self::Stranger => Err(ApiError::Unauthenticated(cause.into())),
            Self::AdminToken => Ok(None),
            Self::Login(login) => Ok(login.tenant),
        }
    }

    pub fn require_operator(&self) -> Result<(), ApiError> {
        self.tenant()?.map_or(Ok(()), |_| Err(ApiError::Forbidden("only an operator may do this".into())))
    }

    pub fn require_tenant(&self, tenant: TenantId) -> Result<(), ApiError> {
        if self.tenant()?.is_none_or(|own| own == tenant) { Ok(()) } else { Err(foreign()) }
    }

    pub fn require_login(&self) -> Result<&Arc<Login>, ApiError> {
        let Self::Login(login) = self else {
            return Err(ApiError::Unauthenticated("this needs the token of a session: log in".into()));
        };
        Ok(login)
    }

    pub fn require_among(&self, callers: Callers) -> Result<(), ApiError> {
        match callers {
            Callers::Operators => self.require_operator(),
            Callers::Tenants => self.tenant().map(drop),
            Callers::Sessions => self.require_login().map(drop),
            Callers::Anyone => Ok(()),
        }
    }

    /// The body that an operation is to get. For a tenant's login, its `tenant` is always that login's own.
    pub fn confine(&self, body: Vec<u8>) -> Result<Vec<u8>, ApiError> {
        let Some(tenant) = self.tenant()? else { return Ok(body) };
        let mut fields: Map<String, Value> = serde_json::from_slice(&body)
            .map_err(|error| ApiError::Invalid(format!("the body is not a JSON object: {error}")))?;
        let own = Value::from(tenant.to_string());
        if fields.insert("tenant".into(), own.clone()).is_some_and(|named| named != own) {
            return Err(foreign());
        }
        Ok(Value::Object(fields).to_string().into_bytes())
    }
}

fn foreign() -> ApiError {
    ApiError::Forbidden("this login may name only its own tenant, by account id".into())
}
