//! Tests that need other programs. A missing program fails its test.

mod clients;
mod containers;
mod small_disks;
mod syscalls;
