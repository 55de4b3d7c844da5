//! A request's head, as handlers see it.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
    ops::Range,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Method {
    Get,
    Head,
    Put,
    Post,
    Delete,
    Options,
    Patch,
}

impl Method {
    pub const ALL: [Self; 7] = [Self::Get, Self::Put, Self::Head, Self::Post, Self::Delete, Self::Options, Self::Patch];

    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|method| method.as_str() == name)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Head => "HEAD",
            Self::Put => "PUT",
            Self::Post => "POST",
            Self::Delete => "DELETE",
            Self::Options => "OPTIONS",
            Self::Patch => "PATCH",
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Who sent a request, once trusted proxies have been looked through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    pub address: IpAddr,
    /// Whether the client's own connection is TLS.
    pub is_secure: bool,
}

/// What stands for one machine in a limit. In IPv6 it has a whole /64.
pub fn host_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// Has no `Debug`, because headers hold secrets.
pub struct Request {
    pub(crate) method: Method,
    pub(crate) client: Client,
    pub(crate) is_http_1_0: bool,
    /// Holds everything that the ranges below point to.
    pub(crate) text: String,
    pub(crate) path: Range<usize>,
    pub(crate) query: Range<usize>,
    pub(crate) host: Range<usize>,
    pub(crate) headers: Vec<(Range<usize>, Range<usize>)>,
}

impl Request {
    pub fn method(&self) -> Method {
        self.method
    }

    pub fn client(&self) -> Client {
        self.client
    }

    /// Such a client cannot take a body of unknown length.
    pub fn is_http_1_0(&self) -> bool {
        self.is_http_1_0
    }

    /// As sent: not decoded or normalised. It starts with `/`, except in `OPTIONS *`.
    pub fn path(&self) -> &str {
        self.part(&self.path)
    }

    /// As sent, without the `?`.
    pub fn query(&self) -> &str {
        self.part(&self.query)
    }

    /// With its port, if one was sent. Only HTTP/1.0 may leave it out.
    pub fn host(&self) -> &str {
        self.part(&self.host)
    }

    /// In the order sent, with names in lower case.
    pub fn headers(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> + Clone {
        self.headers.iter().map(|(name, value)| (self.part(name), self.part(value)))
    }

    /// The first header of this name, which must be given in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.header_values(name).next()
    }

    /// Every header of this name, which must be given in lower case.
    pub fn header_values<'r>(&'r self, name: &str) -> impl DoubleEndedIterator<Item = &'r str> {
        let named = self.headers.iter().filter(move |(found, _)| found.len() == name.len() && self.part(found) == name);
        named.map(|(_, value)| self.part(value))
    }

    /// The members of a comma-separated list, over every header of this name.
    pub fn header_list<'r>(&'r self, name: &str) -> impl DoubleEndedIterator<Item = &'r str> {
        let members = self.header_values(name).flat_map(|value| value.split(','));
        members.map(str::trim_ascii).filter(|member| !member.is_empty())
    }

    pub(crate) fn has_token(&self, name: &str, token: &str) -> bool {
        self.header_list(name).any(|member| member.eq_ignore_ascii_case(token))
    }

    fn part(&self, range: &Range<usize>) -> &str {
        &self.text[range.clone()]
    }
}
