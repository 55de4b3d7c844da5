//! A load generator for any S3 endpoint.
