//! The ballast binary: wiring, command line and admin API.
