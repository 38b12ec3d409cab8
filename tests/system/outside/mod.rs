//! Tests that need other programs. A missing program fails its test.

mod browser;
mod clients;
mod compose;
mod containers;
mod dashboard;
mod disks;
mod etcd;
mod failover;
mod ipv6;
mod monitoring;
mod nginx;
mod small_disks;
mod syscalls;
