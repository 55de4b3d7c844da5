//! Limits guesses at passwords: from one address, and at one name from anywhere.

use crate::admin::{ApiError, Turn, Turns};
use ballast_io::{Instant, now};
use ballast_peer::Fingerprint;
use std::{cell::RefCell, collections::BTreeMap, net::IpAddr, time::Duration};

const WINDOW: Duration = Duration::from_secs(5 * 60);
const GUESSES_FROM_ADDRESS: u32 = 10;
/// More than one address may make, so that one address cannot lock a login out.
const GUESSES_AT_NAME: u32 = 50;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Address(IpAddr),
    Name(Fingerprint),
}

#[derive(Default)]
pub struct Throttle {
    /// When each subject's window began, and its wrong guesses since. Each took a hash, so one window holds few.
    wrong: RefCell<BTreeMap<Subject, (Instant, u32)>>,
    checking: Turns<Subject>,
}

/// While it lasts, its address and its name can make no other, so many at once gain nothing and keep nobody waiting.
pub struct Attempt<'t> {
    throttle: &'t Throttle,
    turns: [Turn<'t, Subject>; 2],
}

impl Throttle {
    pub fn admit(&self, address: IpAddr, name: &str) -> Result<Attempt<'_>, ApiError> {
        self.wrong.borrow_mut().retain(|_, (began, _)| began.elapsed() < WINDOW);
        let turn = |subject, limit| {
            if self.wrong.borrow().get(&subject).is_some_and(|(_, count)| *count >= limit) {
                return Err(ApiError::TooOften("too many wrong passwords: wait five minutes".into()));
            }
            self.checking.take(subject, "a password of this name or address is being checked")
        };
        let turns = [
            turn(Subject::Address(ballast_http::host_of(address)), GUESSES_FROM_ADDRESS)?,
            turn(Subject::Name(Fingerprint::of(name.as_bytes())), GUESSES_AT_NAME)?,
        ];
        Ok(Attempt { throttle: self, turns })
    }
}

impl Attempt<'_> {
    pub fn count_as_wrong(self) {
        for turn in &self.turns {
            self.throttle.wrong.borrow_mut().entry(turn.holder).or_insert((now(), 0)).1 += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ballast_io::{sim, sleep};

    fn address(network: u16, host: u16) -> IpAddr {
        [1, 0, 0, network, 0, 0, 0, host].into()
    }

    #[test]
    fn guesses_are_limited_by_network_and_by_name_until_the_window_ends() {
        sim::run(0, async {
            let throttle = Throttle::default();
            let guess = |from, name: &str| throttle.admit(from, name).map(Attempt::count_as_wrong).is_ok();
            assert_eq!((0..99).filter(|host| guess(address(0, *host), &host.to_string())).count(), 10);
            assert_eq!((1..99).filter(|network| guess(address(*network, 0), "ann")).count(), 50);
            sleep(WINDOW + Duration::from_secs(1)).await;
            assert!(guess(address(0, 0), "ann"));
        });
    }

    #[test]
    fn an_attempt_holds_up_only_its_own_name_and_address_and_counts_only_if_wrong() {
        sim::run(0, async {
            let throttle = Throttle::default();
            for _ in 0..99 {
                let _checking = throttle.admit(address(0, 0), "ann").unwrap();
                assert!(throttle.admit(address(0, 1), "bob").is_err() && throttle.admit(address(1, 0), "ann").is_err());
                assert!(throttle.admit(address(1, 0), "bob").is_ok());
            }
            assert!(throttle.wrong.borrow().is_empty());
        });
    }
}
