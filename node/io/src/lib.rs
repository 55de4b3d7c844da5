//! Disks, network, clock and randomness, on glommio or on a seeded simulator.
