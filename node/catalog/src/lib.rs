//! What the system range holds, and each node's leased copy of it.
