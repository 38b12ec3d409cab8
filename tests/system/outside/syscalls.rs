//! Power loss keeps only what was synced. So a trace of the system calls must show, before each
//! acknowledgement, an fsync of all that it promises.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use fano_client::NodeClient;
use fano_protocol::frames::{Cell, Digest, Frame};
use fano_protocol::lanes::AppendQuery;
use fano_protocol::node::{Purpose, WriteQuery};
use fano_protocol::{Secret, UploadId};
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use crate::harness::*;

#[derive(Debug, PartialEq)]
enum Call {
    Create(PathBuf),
    /// With the start of what was written.
    Write(PathBuf, String),
    Sync(PathBuf),
}

fn restart_traced(process: &mut Process) {
    process.kill();
    let mut strace = Command::new("strace");
    strace.args([
        "-f",
        "-y",
        "-s",
        "2000000",
        "-e",
        "trace=openat,mkdir,write,writev,pwrite64,sendto,fsync,fdatasync",
        "-o",
    ]);
    strace.arg(process.dir.with_extension("trace"));
    process.start_under(strace);
}

/// A sync counts from when it returned, and everything else from when it was called.
fn calls(process: &Process) -> Vec<Call> {
    let trace = std::fs::read_to_string(process.dir.with_extension("trace")).unwrap();
    let mut syncing = HashMap::new();
    let parse = |line: &str| {
        let (thread, call) = line.split_once(' ')?;
        let between = |open, close| Some(PathBuf::from(call.split_once(open)?.1.split_once(close)?.0));
        match call.trim_start().split('(').next()? {
            "openat" if call.contains("O_CREAT") => between('"', '"').map(Call::Create),
            "mkdir" => between('"', '"').map(Call::Create),
            "write" | "writev" | "pwrite64" | "sendto" => Some(Call::Write(between('<', '>')?, call.into())),
            "fsync" | "fdatasync" if call.ends_with("= 0") => between('<', '>').map(Call::Sync),
            "fsync" | "fdatasync" => syncing.insert(thread.to_owned(), between('<', '>')?).and(None),
            rest if rest.contains("sync resumed") && rest.ends_with("= 0") => {
                syncing.remove(thread).map(Call::Sync)
            }
            _ => None,
        }
    };
    trace.lines().filter_map(parse).collect()
}

/// The calls from the last acknowledgement but one to the last, once the trace shows `count` of them.
async fn before_acknowledgement(process: &Process, sign: &str, count: usize) -> Vec<Call> {
    let is_acknowledgement = |call: &Call| matches!(call, Call::Write(_, text) if text.contains("HTTP/1.1 20") && text.contains(sign));
    eventually("the trace shows it", async || {
        calls(process).iter().filter(|call| is_acknowledgement(call)).count() == count
    })
    .await;
    let mut calls = calls(process);
    calls.truncate(calls.iter().rposition(is_acknowledgement).unwrap());
    calls.split_off(calls.iter().rposition(is_acknowledgement).unwrap_or(0))
}

/// Each other file that holds `marker` is durable under its name. Only then is a log of the database `db` written and
/// synced, unless that file is a segment, which holds its own records.
fn expect_durable(calls: &[Call], marker: &str, db: &Path) {
    // A group of writes that is too large for the journal goes straight to sled.
    let is_log = |file: &Path| file == db.join("journal") || file == db.join("db");
    let synced = |file: &Path, from: usize| {
        let found = calls[from..].iter().position(|call| *call == Call::Sync(file.into()));
        from + found.unwrap_or_else(|| panic!("{} was not synced in time", file.display()))
    };
    let last_write = |file: &Path| {
        calls.iter().rposition(|call| matches!(call, Call::Write(written, _) if written == file))
    };
    let marked = calls.iter().filter_map(|call| match call {
        Call::Write(file, text) if text.contains(marker) && file.starts_with(db.parent().unwrap()) => {
            Some(file)
        }
        _ => None,
    });

    let mut files_durable = None;
    for file in marked.clone().filter(|file| !is_log(file)) {
        let (written, folder) = (last_write(file).unwrap(), file.parent().unwrap());
        let named = [file, folder].into_iter().filter_map(|path| {
            let created = calls.iter().position(|call| *call == Call::Create(path.into()))?;
            Some(synced(path.parent().unwrap(), created))
        });
        let durable = named.fold(synced(file, written), usize::max);
        let is_later_append =
            file.parent() != Some(&db.join("blobs")) && !calls.contains(&Call::Create(file.clone()));
        if folder.ends_with("segments") || is_later_append {
            return;
        }
        // sled's own thread may write the log before a blob's fsync. What orders those two is the folder's
        // synchronous flag, which a trace does not show.
        files_durable = files_durable.max(Some(if folder == db.join("blobs") { written } else { durable }));
    }
    let is_record = |(place, call): &(usize, &Call)| match call {
        Call::Write(file, text) => {
            is_log(file) && files_durable.map_or(text.contains(marker), |durable| *place > durable)
        }
        _ => false,
    };
    let mut records = calls.iter().enumerate().filter(is_record);
    let is_synced = |(place, call): (usize, &Call)| matches!(call, Call::Write(log, _) if calls[place..].contains(&Call::Sync(log.clone())));
    assert!(
        records.any(is_synced),
        "{marker}: no log was written after the files that it names, and then synced"
    );
}

/// Either the folder has the flag, or its file system cannot give it one.
fn expect_synchronous_if_possible(folder: &Path) {
    let folder = std::fs::File::open(folder).unwrap();
    let Ok(flags) = ioctl_getflags(&folder) else { return };
    _ = ioctl_setflags(&folder, flags | IFlags::SYNC);
    assert_eq!(ioctl_getflags(&folder).unwrap(), flags);
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_node_syncs_a_shard_and_then_its_record_before_it_answers() {
    for inline_max in ["4KiB", "all"] {
        let mut cluster =
            Setup { nodes: 1, node_flags: &["--inline-max", inline_max], ..Setup::default() }.start().await;
        cluster.server.kill();
        let (node, client) =
            (&mut cluster.nodes[0], NodeClient::new(cluster.http.clone(), Secret::new(CLUSTER_SECRET)));
        restart_traced(node);
        expect_synchronous_if_possible(&node.dir.join("db/blobs"));
        let address = client.identify(&node.urls[0]).await.unwrap().node;
        for (index, repeats) in [1, 1000, 30_000].into_iter().enumerate() {
            let marker = format!("marker{index}");
            let cells = [(); 3].map(|()| Cell::new(marker.repeat(repeats).into()));
            let end = Frame::End(Digest::of(cells.iter().map(|cell| cell.crc)));
            let frames = futures::stream::iter(cells.map(Frame::Cell).into_iter().chain([end]));
            let (id, log) = (|| UploadId::random().part(0).stripe(0).shard(0, 0), node.dir.join("db"));
            client
                .write(
                    &address,
                    id(),
                    WriteQuery { purpose: Purpose::Client, version: Default::default() },
                    frames,
                )
                .await
                .unwrap();
            // The first answer was to say who it is.
            expect_durable(&before_acknowledgement(node, "", 4 * index + 2).await, &marker, &log);

            let marker = format!("batched{index}");
            let cell = Cell::new(marker.repeat(repeats.min(10_000)).into());
            client
                .write_cell(
                    &address,
                    id(),
                    WriteQuery { purpose: Purpose::Client, version: Default::default() },
                    cell,
                )
                .await
                .unwrap();
            expect_durable(&before_acknowledgement(node, "", 4 * index + 3).await, &marker, &log);

            let (lane, mut offset) = (id().stripe().lane(0), 0);
            for append in 0..2 {
                let marker = format!("appended{index}{append}");
                let cell = Cell::new(marker.repeat(repeats.min(10_000)).into());
                let query = AppendQuery { purpose: Purpose::Client, offset };
                offset += cell.bytes.len() as u64;
                client.append(&address, lane, query, &[cell]).await.unwrap();
                expect_durable(
                    &before_acknowledgement(node, "", 4 * index + 4 + append).await,
                    &marker,
                    &log,
                );
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_server_syncs_its_catalog_before_it_answers() {
    let mut cluster = Setup::default().start().await;
    restart_traced(&mut cluster.server);
    let s3 = S3::new(&cluster.s3.url, None, None);
    for (index, target) in
        ["PUT marker", "PUT b00/marker", "POST b00/marker?uploads", "DELETE b00/marker", "DELETE marker"]
            .iter()
            .enumerate()
    {
        assert!(
            s3.send(target, &[], if *target == "PUT b00/marker" { "contents" } else { "" }).await.status
                < 300
        );
        let calls = before_acknowledgement(&cluster.server, "x-amz-request-id", index + 1).await;
        expect_durable(&calls, "marker", &cluster.server.dir.join("catalog"));
    }
}
