//! Tests of the real binary: real processes, real sockets, real kills.
//!
//! Those in `outside` need other programs, and run only with `--ignored`.

mod access;
mod collection;
mod commands;
mod harness;
mod healing;
mod integrity;
mod limits;
mod multipart;
mod object_store_crate;
mod objects;
mod outside;
mod startup;
