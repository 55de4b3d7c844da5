//! The text of a join token: where to join, whom to trust there, and the secret that lets a node in.

use ballast_peer::Member;
use ballast_types::{ClusterId, Format, FormatError, Timestamp};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

const PREFIX: &str = "ballast-join-";

pub(crate) type Secret = [u8; 24];

#[derive(Clone, Serialize, Deserialize)]
pub struct Token {
    pub(crate) cluster: ClusterId,
    pub(crate) secret: Secret,
    /// A few members, any one of which will do.
    pub(crate) contacts: Vec<Member>,
    /// For people: the cluster judges by its own record.
    pub expires: Timestamp,
}

impl Format for Token {
    const NAME: &'static str = "the join token";
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("this is not a whole join token: copy the one line that `ballast admin join-token` prints")]
    Garbled,
    #[error(transparent)]
    Format(#[from] FormatError),
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = self.encode();
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        write!(f, "{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for Token {
    type Err = TokenError;

    /// A token that a terminal or a mail has wrapped is still whole.
    fn from_str(text: &str) -> Result<Self, TokenError> {
        let text: String = text.split_whitespace().collect();
        let bytes = text.strip_prefix(PREFIX).and_then(|text| URL_SAFE_NO_PAD.decode(text).ok());
        match bytes.as_deref().and_then(<[u8]>::split_last_chunk) {
            Some((body, sum)) if crc32c::crc32c(body) == u32::from_le_bytes(*sum) => Ok(Self::decode(body)?),
            _ => Err(TokenError::Garbled),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrapped_token_is_read_and_a_cut_or_mistyped_one_is_not() {
        let contact = Member { address: ([127, 0, 0, 1], 9002).into(), key: Default::default() };
        let token =
            Token { cluster: ClusterId(5), secret: [7; 24], contacts: vec![contact], expires: Timestamp::default() };
        let text = token.to_string();
        let wrapped = format!(" {}\r\n{}\n", &text[..40], &text[40..]);
        assert_eq!(wrapped.parse::<Token>().unwrap().to_string(), text);
        for at in 0..text.len() {
            let mistyped =
                format!("{}{}{}", &text[..at], if &text[at..=at] == "x" { 'y' } else { 'x' }, &text[at + 1..]);
            assert_eq!(text[..at].parse::<Token>().err(), Some(TokenError::Garbled));
            assert_eq!(mistyped.parse::<Token>().err(), Some(TokenError::Garbled));
        }
    }
}
