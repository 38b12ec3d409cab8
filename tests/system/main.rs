//! Tests of the real binary: real processes, real sockets, real kills.
//!
//! Those in `outside` need other programs, and run only with `--ignored`.

mod access;
mod catalogs;
mod collection;
mod commands;
mod evidence;
mod faults;
mod formats;
mod harness;
mod healing;
mod hedging;
mod imports;
mod integrity;
mod limits;
mod membership;
mod multipart;
mod names;
mod object_store_crate;
mod objects;
mod outside;
mod packs;
mod patches;
mod pressure;
mod recodes;
mod recovery;
mod requests;
mod rot;
mod serving;
mod signatures;
mod startup;
mod status;
mod transfers;
