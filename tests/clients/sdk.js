// Uses the bucket that is named as the argument through the AWS SDK for JavaScript, which the environment configures.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Readable } from "node:stream";
import { paginateListObjectsV2, GetObjectCommand, PutObjectCommand, S3 } from "@aws-sdk/client-s3";
import { Upload } from "@aws-sdk/lib-storage";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";

const Bucket = process.argv[2];
const client = new S3({ forcePathStyle: true });
const small = randomBytes(100_000);
const large = randomBytes(11 << 20);

async function read(Key, Range) {
  const { Body } = await client.getObject({ Bucket, Key, Range });
  return Buffer.from(await Body.transformToByteArray());
}

await client.putObject({ Bucket, Key: "buffer +&ü", Body: small, Metadata: { colour: "teal" } });
// A stream goes as aws-chunked, with its checksum in a trailer.
await client.putObject({ Bucket, Key: "stream", Body: Readable.from([small]), ContentLength: small.length });
await new Upload({ client, params: { Bucket, Key: "parts", Body: Readable.from([large]) } }).done();
await client.copyObject({ Bucket, Key: "copy", CopySource: `${Bucket}/${encodeURIComponent("buffer +&ü")}` });
const putLink = await getSignedUrl(client, new PutObjectCommand({ Bucket, Key: "link" }));
assert.equal((await fetch(putLink, { method: "PUT", body: small })).status, 200);

for (const key of ["buffer +&ü", "stream", "copy", "link"]) assert(small.equals(await read(key)), key);
assert(large.equals(await read("parts")));
assert(large.subarray(5_242_000, 5_243_001).equals(await read("parts", "bytes=5242000-5243000")));
const linked = await fetch(await getSignedUrl(client, new GetObjectCommand({ Bucket, Key: "stream" })));
assert(small.equals(Buffer.from(await linked.arrayBuffer())));
assert.deepEqual((await client.headObject({ Bucket, Key: "copy" })).Metadata, { colour: "teal" });
await assert.rejects(client.putObject({ Bucket, Key: "copy", Body: "", IfNoneMatch: "*" }), {
  name: "PreconditionFailed",
});

await client.deleteObjects({ Bucket, Delete: { Objects: [{ Key: "copy" }, { Key: "link" }] } });
await assert.rejects(read("copy"), { name: "NoSuchKey" });
for await (const page of paginateListObjectsV2({ client, pageSize: 2 }, { Bucket })) {
  for (const { Key } of page.Contents) console.log(Key);
}
