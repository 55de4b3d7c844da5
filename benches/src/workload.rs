//! What to ask of the server, and its one-word notation.

use fastrand::Rng;
use serde::{Deserialize, Serialize};
use std::str::FromStr;

const MAX_OBJECT_BYTES: u64 = 5 << 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Operation {
    Put,
    Get,
    Head,
    Delete,
    List,
    Multipart,
}

impl Operation {
    const ALL: [Self; 6] = [Self::Put, Self::Get, Self::Head, Self::Delete, Self::List, Self::Multipart];

    pub fn name(self) -> &'static str {
        match self {
            Self::Put => "put",
            Self::Get => "get",
            Self::Head => "head",
            Self::Delete => "delete",
            Self::List => "list",
            Self::Multipart => "multipart",
        }
    }

    pub fn creates(self) -> bool {
        matches!(self, Self::Put | Self::Multipart)
    }

    fn parse(text: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|operation| operation.name() == text);
        known.ok_or_else(|| format!("'{text}' is not one of {}", Self::ALL.map(Self::name).join(", ")))
    }
}

#[derive(Clone, Debug)]
pub struct Workload {
    /// As the user wrote it.
    pub name: String,
    pub operations: Weighted<Operation>,
    pub sizes: Sizes,
    pub connections: usize,
    pub rate_per_second: Option<f64>,
}

impl FromStr for Workload {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (shape, rate) = text.split_once('@').map_or((text, None), |(shape, rate)| (shape, Some(rate)));
        let [operations, sizes, connections] = shape.split('/').collect::<Vec<_>>()[..] else {
            return Err("write OPERATIONS/SIZES/CONNECTIONS[@RATE], such as put/4KiB/64".into());
        };
        let connections = connections.parse().ok().filter(|count| (1..=100_000).contains(count));
        let parse_rate = |rate: &str| rate.parse().ok().filter(|rate| (0.001..=1e9).contains(rate));
        Ok(Self {
            name: text.into(),
            operations: Weighted::parse(operations, Operation::parse)?,
            sizes: Weighted::parse(sizes, SizeRange::parse)?,
            connections: connections.ok_or("the connections must number from 1 to 100000")?,
            rate_per_second: rate.map(|rate| parse_rate(rate).ok_or("the rate must be above 0")).transpose()?,
        })
    }
}

/// Choices with their weights. There is at least one, and no weight is zero.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Weighted<T>(Vec<(T, u64)>);

impl<T: Copy> Weighted<T> {
    fn parse(text: &str, parse_choice: fn(&str) -> Result<T, String>) -> Result<Self, String> {
        let weighted = |item: &str| {
            let (choice, weight) = item.split_once('=').unwrap_or((item, "1"));
            let number = weight.parse::<u32>().ok().filter(|weight| *weight > 0);
            Ok((
                parse_choice(choice)?,
                number.ok_or(format!("the weight '{weight}' is not a whole number above 0"))?.into(),
            ))
        };
        text.split(',').map(weighted).collect::<Result<_, String>>().map(Self)
    }

    pub fn choices(&self) -> impl Iterator<Item = T> {
        self.0.iter().map(|(choice, _)| *choice)
    }

    pub fn draw(&self, random: &mut Rng) -> T {
        let mut ticket = random.u64(..self.0.iter().map(|(_, weight)| weight).sum::<u64>());
        for (choice, weight) in &self.0 {
            match ticket.checked_sub(*weight) {
                Some(rest) => ticket = rest,
                None => return *choice,
            }
        }
        unreachable!("the ticket is below the sum of the weights")
    }
}

pub type Sizes = Weighted<SizeRange>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SizeRange {
    pub least: u64,
    pub most: u64,
}

impl SizeRange {
    fn parse(text: &str) -> Result<Self, String> {
        let (least, most) = text.split_once("..").unwrap_or((text, text));
        let range = Self { least: parse_size(least)?, most: parse_size(most)? };
        if range.least > range.most { Err(format!("the range '{text}' runs backwards")) } else { Ok(range) }
    }

    /// Log-uniform: each doubling of size is as likely as any other.
    pub fn draw(self, random: &mut Rng) -> u64 {
        let (low, high) = (self.least as f64 + 1.0, self.most as f64 + 1.0);
        ((low * (high / low).powf(random.f64()) - 0.5) as u64).clamp(self.least, self.most)
    }
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let power =
        ["B", "KiB", "MiB", "GiB", "TiB"].iter().position(|name| *name == unit).or(unit.is_empty().then_some(0));
    let bytes = digits.parse::<u64>().ok().zip(power).and_then(|(count, power)| count.checked_mul(1 << (10 * power)));
    bytes.filter(|bytes| *bytes <= MAX_OBJECT_BYTES).ok_or(format!("'{text}' is not a size like 4KiB, up to 5TiB"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn draws_follow_the_weights_and_stay_in_range() {
        let workload: Workload = "get=3,put/1KiB..1MiB/8@50".parse().unwrap();
        assert_eq!((workload.connections, workload.rate_per_second), (8, Some(50.0)));
        let random = &mut Rng::with_seed(1);
        let gets = (0..4000).filter(|_| workload.operations.draw(random) == Operation::Get).count();
        assert!((2900..3100).contains(&gets), "{gets}");
        let sizes: Vec<_> = (0..4000).map(|_| workload.sizes.draw(random).draw(random)).collect();
        assert!(sizes.iter().all(|size| (1 << 10..=1 << 20).contains(size)));
        let below_geometric_mean = sizes.iter().filter(|size| **size < 32 << 10).count();
        assert!((1900..2100).contains(&below_geometric_mean), "{below_geometric_mean}");
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, complaint) in [
            ("put", "OPERATIONS/SIZES"),
            ("push/4KiB/1", "'push'"),
            ("put=0/4KiB/1", "weight"),
            ("put/4kb/1", "'4kb'"),
            ("put/99999999999TiB/1", "up to 5TiB"),
            ("put/2..1/1", "backwards"),
            ("put/4KiB/0", "connections"),
            ("put/4KiB/1@NaN", "rate"),
        ] {
            let error = text.parse::<Workload>().unwrap_err();
            assert!(error.contains(complaint), "{text}: {error}");
        }
    }
}
