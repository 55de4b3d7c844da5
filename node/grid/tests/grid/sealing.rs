//! Encryption and compression, end to end.

use crate::bench::{Bench, SEGMENT_BYTES, read_all, refusal};
use ballast_catalog::Settings;
use ballast_grid::{CustomerKey, Encrypt, NewObject, Refusal};
use ballast_io::sim;
use bytes::Bytes;

const PHRASE: &[u8] = b"the plain text of an object, ";

fn text() -> Bytes {
    PHRASE.repeat(3 * SEGMENT_BYTES / PHRASE.len()).into()
}

fn holds_plain_text(bench: &Bench) -> bool {
    memchr::memmem::find(&bench.disks[0].contents(), PHRASE).is_some()
}

#[test]
fn the_clusters_settings_hide_and_shrink_what_is_stored() {
    for (encrypt_by_default, compress) in [(false, false), (false, true), (true, false), (true, true)] {
        sim::run(0, async move {
            let bench = Bench::with(1, 4 << 20, Settings { encrypt_by_default, compress, ..Settings::default() }).await;
            bench.put("key", &text()).await.unwrap();
            bench.grid.catalog.rotate_cluster_key().await.unwrap();
            assert!(bench.get("key", None).await.unwrap() == text());
            assert_eq!(holds_plain_text(&bench), !encrypt_by_default);
            assert_eq!(bench.grid.local_disks()[0].1.usage().used_bytes < text().len() as u64 / 2, compress);
        });
    }
}

#[test]
fn only_the_customers_key_opens_their_object() {
    sim::run(0, async {
        let bench = Bench::with(1, 4 << 20, Settings::default()).await;
        let (target, key, wrong) = (bench.target("key"), CustomerKey([1; 32].into()), CustomerKey([2; 32].into()));
        let cipher = bench.grid.new_cipher(&target, Encrypt::Customer(&key)).unwrap().unwrap();
        assert_ne!(cipher.public_digest([5; 16]), [5; 16]);
        let piece = bench.piece(&target, Some(&cipher), &text()).await.unwrap();
        bench.grid.put_object(&target, piece, NewObject::default()).await.unwrap();
        assert!(!holds_plain_text(&bench));

        let object = bench.grid.object(&target, None).await.unwrap();
        assert_eq!(refusal(object.cipher(None).await), Refusal::CustomerKeyMissing);
        assert_eq!(refusal(object.cipher(Some(&wrong)).await), Refusal::CustomerKeyWrong);
        assert!(read_all(object.reader(0..10, None)).await.is_err());
        let read = read_all(object.reader(30_000..70_000, object.cipher(Some(&key)).await.unwrap())).await.unwrap();
        assert!(read == text()[30_000..70_000]);
    });
}
