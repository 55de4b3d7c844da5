//! S3 Select: bytes in, records out, with no I/O of its own.
//!
//! A [`Scan`] is a state machine. Its owner calls [`Scan::advance`], which does a bounded amount of work and says
//! which bytes of the object it wants next. Between calls a scan holds no thread, so a few threads serve many scans,
//! a slow client costs only memory, and dropping the scan stops it.
//!
//! A record travels from a reader (`text`, `parquet`) through the query (`sql` parses it, `eval` runs it on the
//! types in `value`) to `output`. [`event`] frames the result for the wire.

mod columns;
mod error;
mod eval;
pub mod event;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod json;
mod memory;
mod output;
mod parquet;
mod request;
mod scan;
mod scratch;
mod sink;
mod sql;
mod text;
mod value;

pub use error::{Code, SelectError, excerpt};
pub use memory::MemoryPool;
pub use request::{Compression, CsvInput, CsvMarks, Header, Input, Output, Request, ScanRange};
pub use scan::{Scan, Stats, Step};
