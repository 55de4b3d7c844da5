//! Each core's parsed policies. The catalog holds only their text.

use super::policy::{Policy, PolicyKind};
use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    rc::Rc,
    sync::Arc,
};

const MAX_TEXT_BYTES: usize = 2 << 20;

/// Found by the address of the text. An entry keeps that text alive, so the address cannot come to mean another.
#[derive(Default)]
pub struct PolicyCache {
    parsed: RefCell<HashMap<*const u8, Entry>>,
    text_bytes: Cell<usize>,
}

struct Entry {
    _text: Arc<str>,
    policy: Rc<Policy>,
}

impl PolicyCache {
    pub(super) fn get(&self, text: &Arc<str>, kind: PolicyKind) -> Rc<Policy> {
        let mut parsed = self.parsed.borrow_mut();
        if let Some(entry) = parsed.get(&text.as_ptr()) {
            return entry.policy.clone();
        }
        if self.text_bytes.get() > MAX_TEXT_BYTES {
            parsed.clear();
            self.text_bytes.set(0);
        }
        let policy = Rc::new(Policy::parse(text, kind).unwrap_or_else(|error| {
            tracing::error!(%error, "this release cannot read a stored policy, and takes it to deny everything");
            Policy::denying_everything()
        }));
        self.text_bytes.set(self.text_bytes.get() + text.len());
        parsed.insert(text.as_ptr(), Entry { _text: text.clone(), policy: policy.clone() });
        policy
    }
}
