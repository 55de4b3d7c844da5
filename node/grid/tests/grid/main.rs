//! The grid of one simulated node, through its public interface.

mod bench;
mod buckets;
mod durability;
mod ilm;
mod lifecycle;
mod locks;
mod model;
mod moves;
mod multipart;
mod precedence;
mod replicas;
mod sealing;
mod space;
mod tiering;
mod upkeep;
