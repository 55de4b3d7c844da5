//! The server, on the simulator's network and clock, seen from a client's socket.

mod bed;
mod framing;
mod lifetime;
mod proxies;
mod responses;
