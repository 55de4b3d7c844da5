//! What the steps of a request cost on one core, in the server's own code: `cargo bench -p ballast-bench`.
//!
//! `cargo test` runs each of them once.

use ballast_io::Buffer;
use bytes::Bytes;
use divan::{Bencher, black_box, counter::BytesCount};
use futures::FutureExt;

const OBJECT_BYTES: usize = 4 << 20;

fn main() {
    divan::main();
}

fn random_bytes(len: usize) -> Bytes {
    let mut buffer = Buffer::zeroed(len);
    fastrand::fill(&mut buffer);
    buffer.freeze()
}

/// These futures yield to other tasks, but wait for nothing.
fn finish<T>(work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        if let Some(output) = work.as_mut().now_or_never() {
            return output;
        }
    }
}

mod parsing {
    use super::*;
    use ballast_http::{Client, Request};

    /// As boto3 sends it.
    const HEAD: &str = "PUT /photos/2026/holiday/beach.jpg HTTP/1.1\r\n\
        Host: s3.example.com:9000\r\n\
        Accept-Encoding: identity\r\n\
        User-Agent: Boto3/1.45.5 md/Botocore#1.45.5 ua/2.1 os/linux lang/python#3.11.7 cfg/retry-mode#legacy\r\n\
        Expect: 100-continue\r\n\
        x-amz-checksum-crc32: NhCmhg==\r\n\
        x-amz-sdk-checksum-algorithm: CRC32\r\n\
        X-Amz-Date: 20260101T000000Z\r\n\
        X-Amz-Content-SHA256: 2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824\r\n\
        Authorization: AWS4-HMAC-SHA256 Credential=EXAMPLEEXAMPLEEXAMPL/20260101/us-east-1/s3/aws4_request, \
        SignedHeaders=host;x-amz-checksum-crc32;x-amz-content-sha256;x-amz-date;x-amz-sdk-checksum-algorithm, \
        Signature=0000000000000000000000000000000000000000000000000000000000000000\r\n\
        amz-sdk-request: attempt=1\r\n\
        Content-Length: 5\r\n\r\n";

    #[divan::bench]
    fn request_head() -> Request {
        let client = Client { address: [127, 0, 0, 1].into(), is_secure: false };
        Request::parse(black_box(HEAD.as_bytes()), client).expect("the head is well formed")
    }
}

/// The values are those of the GET example in Amazon's description of Signature Version 4.
mod signing {
    use super::*;
    use ballast_s3::SigningKey;

    const SCOPE: &str = "20130524/us-east-1/s3/aws4_request";

    #[divan::bench]
    fn derive_key() -> SigningKey {
        SigningKey::derive(black_box(b"wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"), SCOPE)
    }

    #[divan::bench]
    fn verify(bencher: Bencher) {
        let (key, request_hash) = (derive_key(), "7344ae5b7ee6c3e7e6b0fe0640412a37625d1fbfff95c48bbb2dc43964946972");
        let text = ["AWS4-HMAC-SHA256\n20130524T000000Z\n", SCOPE, "\n", request_hash];
        let signature = "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41";
        bencher.bench_local(|| assert!(key.has_signed(black_box(&text), signature)));
    }
}

mod hashing {
    use super::*;
    use ballast_md5::{Kernel, Md5};
    use crc_fast::CrcAlgorithm;
    use sha2::Digest;

    /// The rate is that of all the uploads together.
    #[divan::bench(args = [1, 2, 5, 16, 64], sample_count = 10)]
    fn md5_of_concurrent_uploads(bencher: Bencher, uploads: usize) {
        let bodies: Vec<_> = (0..uploads).map(|_| random_bytes(OBJECT_BYTES)).collect();
        let upload = async |body: &Bytes| {
            let mut md5 = Md5::new();
            for chunk in body.chunks(ballast_grid::CHUNK_BYTES) {
                md5.update(body.slice_ref(chunk)).await;
            }
            md5.finish().await
        };
        let bencher = bencher.counter(BytesCount::new(uploads * OBJECT_BYTES));
        bencher.bench_local(|| finish(futures::future::join_all(bodies.iter().map(upload))));
    }

    #[divan::bench(args = Kernel::available())]
    fn md5_with_every_lane_filled(bencher: Bencher, kernel: Kernel) {
        let blocks: Vec<_> = (0..kernel.lanes()).map(|_| random_bytes(64 << 10)).collect();
        let inputs: Vec<_> = blocks.iter().map(|block| &block[..]).collect();
        let mut states = vec![[0; 4]; inputs.len()];
        bencher.counter(BytesCount::new(inputs.len() << 16)).bench_local(|| kernel.compress(&mut states, &inputs));
    }

    #[divan::bench]
    fn sha256(bencher: Bencher) {
        let body = random_bytes(OBJECT_BYTES);
        bencher.counter(BytesCount::of_slice(&body)).bench_local(|| sha2::Sha256::digest(&body));
    }

    #[divan::bench(args = [CrcAlgorithm::Crc32IsoHdlc, CrcAlgorithm::Crc32Iscsi, CrcAlgorithm::Crc64Nvme])]
    fn crc(bencher: Bencher, algorithm: CrcAlgorithm) {
        let body = random_bytes(OBJECT_BYTES);
        bencher.counter(BytesCount::of_slice(&body)).bench_local(|| crc_fast::checksum(algorithm, &body));
    }
}

mod encryption {
    use super::*;
    use ballast_grid::{
        Segment,
        codec::{Framing, PieceKey, Rope},
    };

    fn framing(key: &PieceKey) -> Framing<'_> {
        Framing { key: Some(key), end: OBJECT_BYTES as u64, plain_len: OBJECT_BYTES }
    }

    #[divan::bench]
    fn seal(bencher: Bencher) {
        let (key, plain) = (PieceKey::new(&[7; 32]), Rope::from(vec![random_bytes(OBJECT_BYTES)]));
        bencher
            .counter(BytesCount::new(OBJECT_BYTES))
            .bench_local(|| drop(finish(framing(&key).seal(plain.clone(), false))));
    }

    #[divan::bench]
    fn open(bencher: Bencher) {
        let (key, plain) = (PieceKey::new(&[7; 32]), Rope::from(vec![random_bytes(OBJECT_BYTES)]));
        let (stored, frame_ends) = finish(framing(&key).seal(plain, false));
        let (plain_len, stored_len) = (OBJECT_BYTES as u32, stored.len() as u32);
        let segment = Segment { plain_len, stored_len, frame_ends, ..Segment::default() };
        bencher.counter(BytesCount::new(OBJECT_BYTES)).bench_local(|| {
            finish(framing(&key).open(&segment, &(0..OBJECT_BYTES), stored.clone())).expect("the frames open");
        });
    }
}

mod erasure_coding {
    use super::*;
    use ballast_grid::codec::{Codes, Rope};
    use std::collections::BTreeMap;

    const CODES: [(u8, u8); 3] = [(2, 1), (4, 2), (6, 3)];

    #[divan::bench(args = CODES)]
    fn encode(bencher: Bencher, (data, parity): (u8, u8)) {
        let (codes, stored) = (Codes::default(), Rope::from(vec![random_bytes(OBJECT_BYTES)]));
        bencher.counter(BytesCount::new(OBJECT_BYTES)).bench_local(|| {
            codes.encode(&stored, data, parity).expect("the code exists");
        });
    }

    /// With as many data shards lost as the code can bear.
    #[divan::bench(args = CODES)]
    fn rebuild(bencher: Bencher, (data, parity): (u8, u8)) {
        let (codes, stored) = (Codes::default(), Rope::from(vec![random_bytes(OBJECT_BYTES)]));
        let shards = codes.encode(&stored, data, parity).expect("the code exists");
        let known: BTreeMap<_, _> = shards.into_iter().enumerate().skip(parity.into()).collect();
        bencher.counter(BytesCount::new(OBJECT_BYTES)).bench_local(|| {
            codes.decode(known.clone(), data, parity).expect("enough shards are left");
        });
    }
}
