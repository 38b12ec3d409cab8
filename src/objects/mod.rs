//! The commands that move, list and delete objects.

pub mod get;
pub mod list;
pub mod patch;
pub mod put;
pub mod remove;

const FILES_AT_ONCE: usize = 4;
