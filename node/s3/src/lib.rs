//! Signatures, policies and the S3 operations.
