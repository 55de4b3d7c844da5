//! Ranges through their public interface: on real files, and in simulated clusters.

mod chaos;
mod cluster;
mod damage;
mod history;
mod host;
mod levels;
mod membership;
mod registers;
