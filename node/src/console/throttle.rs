//! Limits guesses at passwords: from one address, and at one name from anywhere.

use crate::admin::ApiError;
use ballast_io::{Instant, now};
use ballast_peer::Fingerprint;
use std::{
    cell::RefCell,
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr},
    time::Duration,
};

const WINDOW: Duration = Duration::from_secs(5 * 60);
const GUESSES_FROM_ADDRESS: u32 = 10;
/// More than one address may make, so that one address cannot lock a login out.
const GUESSES_AT_NAME: u32 = 50;
const MAX_COUNTED: usize = 8192;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Address(IpAddr),
    Name(Fingerprint),
}

/// When each subject's window began, and its guesses since.
#[derive(Default)]
pub struct Throttle(RefCell<BTreeMap<Subject, (Instant, u32)>>);

fn subjects(address: IpAddr, name: &str) -> [(Subject, u32); 2] {
    // One IPv6 host has a whole /64.
    let network = match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    };
    [
        (Subject::Address(network), GUESSES_FROM_ADDRESS),
        (Subject::Name(Fingerprint::of(name.as_bytes())), GUESSES_AT_NAME),
    ]
}

impl Throttle {
    /// Counts the attempt as a wrong guess before it is checked, so that many at once gain nothing.
    pub fn admit(&self, address: IpAddr, name: &str) -> Result<(), ApiError> {
        let (mut counts, subjects) = (self.0.borrow_mut(), subjects(address, name));
        counts.retain(|_, (began, _)| began.elapsed() < WINDOW);
        let is_spent = |(subject, limit): &(Subject, u32)| counts.get(subject).is_some_and(|(_, count)| count >= limit);
        if counts.len() >= MAX_COUNTED || subjects.iter().any(is_spent) {
            return Err(ApiError::TooOften("too many wrong passwords: wait five minutes".into()));
        }
        subjects.into_iter().for_each(|(subject, _)| counts.entry(subject).or_insert((now(), 0)).1 += 1);
        Ok(())
    }

    /// Takes back this attempt only: knowing one password must not buy guesses at another.
    pub fn forgive(&self, address: IpAddr, name: &str) {
        for (subject, _) in subjects(address, name) {
            self.0.borrow_mut().entry(subject).and_modify(|(_, count)| *count = count.saturating_sub(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ballast_io::{sim, sleep};

    #[test]
    fn guesses_are_limited_by_network_and_by_name_until_the_window_ends() {
        sim::run(0, async {
            let throttle = Throttle::default();
            let admits =
                |network, host, name: &str| throttle.admit([1, 0, 0, network, 0, 0, 0, host].into(), name).is_ok();
            assert_eq!((0..99).filter(|host| admits(0, *host, &host.to_string())).count(), 10);
            assert_eq!((1..99).filter(|network| admits(*network, 0, "ann")).count(), 50);
            sleep(WINDOW).await;
            assert!(admits(0, 0, "ann"));
        });
    }
}
