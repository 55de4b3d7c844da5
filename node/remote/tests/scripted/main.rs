//! The clients against answers that the services document and the emulators do not give.
//!
//! The sockets are real. The clock is the simulator's, so that pauses can be measured and cost nothing.

mod azure;
mod s3;
mod server;
