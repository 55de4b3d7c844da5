//! Ids, time and the versioned encoding that every layer shares.
