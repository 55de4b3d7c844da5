//! S3 Select: bytes in, records out.
