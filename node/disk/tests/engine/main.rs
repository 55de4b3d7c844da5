//! The disk engine against a plain model, in the simulator, and once on a real file.

mod crashes;
mod devices;
mod faults;
mod model;
mod reads;
mod rig;
mod space;
