//! This node's open sessions, and the tickets by which a browser downloads without a header.
//!
//! Both are found by the digest of their secret, so the time that a search takes tells nothing of one.

use ballast_catalog::Login;
use ballast_io::{Instant, now};
use ballast_peer::Fingerprint;
use std::{
    cell::RefCell,
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

const SESSION_LIFE: Duration = Duration::from_secs(12 * 3600);
const TICKET_LIFE: Duration = Duration::from_secs(60);
const MAX_SESSIONS_OF_LOGIN: usize = 16;
const MAX_TICKETS_OF_SESSION: usize = 16;

#[derive(Default)]
pub struct Sessions(RefCell<BTreeMap<Fingerprint, Session>>);

struct Session {
    login: Arc<Login>,
    opened: Instant,
    /// The digest of each ticket together with its URL, and when it was issued.
    tickets: VecDeque<(Fingerprint, Instant)>,
}

impl Session {
    fn login(&self) -> Option<Arc<Login>> {
        (self.opened.elapsed() < SESSION_LIFE).then(|| self.login.clone())
    }
}

fn new_secret() -> String {
    let mut bytes = [0; 32];
    ballast_io::fill_random(&mut bytes);
    hex::encode(bytes)
}

fn digest(token: &str) -> Fingerprint {
    Fingerprint::of(token.as_bytes())
}

fn ticket_digest(ticket: &str, url: &str) -> Fingerprint {
    digest(&format!("{ticket} {url}"))
}

impl Sessions {
    /// Returns the token. A login that has too many sessions loses its oldest.
    pub fn open(&self, login: Arc<Login>) -> String {
        let mut sessions = self.0.borrow_mut();
        sessions.retain(|_, session| session.opened.elapsed() < SESSION_LIFE);
        let own = || sessions.iter().filter(|(_, session)| session.login.name == login.name);
        let oldest = own().min_by_key(|(_, session)| session.opened).map(|(digest, _)| *digest);
        if let Some(oldest) = oldest.filter(|_| own().count() >= MAX_SESSIONS_OF_LOGIN) {
            sessions.remove(&oldest);
        }
        let token = new_secret();
        sessions.insert(digest(&token), Session { login, opened: now(), tickets: VecDeque::new() });
        token
    }

    pub fn close(&self, token: &str) {
        self.0.borrow_mut().remove(&digest(token));
    }

    pub fn login(&self, token: &str) -> Option<Arc<Login>> {
        self.0.borrow().get(&digest(token))?.login()
    }

    pub fn issue_ticket(&self, token: &str, url: &str) -> Option<String> {
        let (mut sessions, ticket) = (self.0.borrow_mut(), new_secret());
        let tickets = &mut sessions.get_mut(&digest(token))?.tickets;
        tickets.push_front((ticket_digest(&ticket, url), now()));
        tickets.truncate(MAX_TICKETS_OF_SESSION);
        Some(ticket)
    }

    pub fn login_by_ticket(&self, ticket: &str, url: &str) -> Option<Arc<Login>> {
        let wanted = ticket_digest(ticket, url);
        let is_it = |(digest, issued): &(Fingerprint, Instant)| *digest == wanted && issued.elapsed() < TICKET_LIFE;
        self.0.borrow().values().find(|session| session.tickets.iter().any(is_it))?.login()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ballast_catalog::PasswordHash;
    use ballast_io::{sim, sleep};

    fn login(name: &str) -> Arc<Login> {
        let password = PasswordHash { iterations: 1.try_into().unwrap(), salt: [0; 16], digest: [0; 32] };
        Arc::new(Login { name: name.into(), tenant: None, password })
    }

    #[test]
    fn tickets_and_sessions_run_out() {
        sim::run(0, async {
            let sessions = Sessions::default();
            let token = sessions.open(login("ann"));
            let ticket = sessions.issue_ticket(&token, "/a").unwrap();
            sleep(TICKET_LIFE - Duration::from_secs(1)).await;
            assert!(sessions.login_by_ticket(&ticket, "/a").is_some());
            sleep(Duration::from_secs(2)).await;
            assert!(sessions.login_by_ticket(&ticket, "/a").is_none());
            sleep(SESSION_LIFE - 2 * TICKET_LIFE).await;
            assert!(sessions.login(&token).is_some());
            sleep(TICKET_LIFE).await;
            assert!(sessions.login(&token).is_none());
        });
    }

    #[test]
    fn a_login_with_too_many_sessions_loses_only_its_own_oldest() {
        sim::run(0, async {
            let (sessions, mut tokens) = (Sessions::default(), Vec::new());
            for name in ["bob"].into_iter().chain(["ann"; MAX_SESSIONS_OF_LOGIN + 1]) {
                tokens.push(sessions.open(login(name)));
                sleep(Duration::from_secs(1)).await;
            }
            let ended: Vec<_> = tokens.iter().filter(|token| sessions.login(token).is_none()).collect();
            assert_eq!(ended, [&tokens[1]]);
        });
    }
}
