//! Calls between nodes, over mutual TLS.
