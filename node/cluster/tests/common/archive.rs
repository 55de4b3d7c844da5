//! Taking a backup, for the suites that restore one.

use ballast_cluster::{
    Core,
    backup::{ArchiveWriter, Passphrase},
};
use std::rc::Rc;

pub fn passphrase() -> Passphrase {
    Passphrase::new("correct horse battery staple").unwrap()
}

pub async fn take_backup(core: Rc<Core>) -> Vec<u8> {
    let (mut archive, mut cursor) = (ArchiveWriter::new(Vec::new(), &passphrase()).unwrap(), None);
    loop {
        let page = core.read_backup(cursor.as_deref()).await.unwrap();
        archive.append(page.bytes).unwrap();
        cursor = page.next;
        if cursor.is_none() {
            return archive.finish().unwrap();
        }
    }
}
