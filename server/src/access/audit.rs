//! The audit log: one line of JSON for each request, written before its answer is sent.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fano_daemon::blocking;
use fano_daemon::metrics::Registry;
use parking_lot::Mutex;
use prometheus::IntCounter;
use serde_json::Value;

use super::origin::Origin;
use crate::runtime::{Pause, Progress, Worker};

/// The file that a line is appended to for each request.
#[derive(Debug)]
pub struct AuditLog {
    path: PathBuf,
    output: Mutex<Output>,
}

#[derive(Debug)]
struct Output {
    file: Arc<File>,
    /// The lines that could not be written since the last that could, and why.
    lost: Option<(u64, String)>,
    lost_total: Option<IntCounter>,
}

/// The line of one request. It is written when it is finished, or else when it is dropped: a request whose client hangs
/// up may have taken effect all the same.
#[derive(Default)]
pub struct AuditEntry {
    log: Option<Arc<AuditLog>>,
    fields: Mutex<Vec<(&'static str, Value)>>,
}

impl AuditLog {
    pub fn open(path: &Path) -> io::Result<Self> {
        let output = Output { file: append_to(path)?.into(), lost: None, lost_total: None };
        Ok(Self { path: path.into(), output: output.into() })
    }

    /// A failure never fails the request. It is counted, shown in status, and noted in the next line that is written.
    fn write(&self, fields: &[(&'static str, Value)]) {
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        let fields = String::from_iter(fields.iter().map(|(name, value)| format!(",\"{name}\":{value}")));
        let (fields, mut output) = (escape_invisible(&fields), self.output.lock());
        let line = match &output.lost {
            // The failed write may have left the start of a line.
            Some((count, _)) => format!("\n{{\"time\":\"{time}\",\"lines_lost_before\":{count}{fields}}}\n"),
            None => format!("{{\"time\":\"{time}\"{fields}}}\n"),
        };
        let (written, lost) = (output.file.write_all(line.as_bytes()), output.lost.take());
        if let Err(error) = written {
            output.lost = Some((lost.map_or(0, |(count, _)| count) + 1, error.to_string()));
            output.lost_total.iter().for_each(IntCounter::inc);
        }
    }

    /// Syncs the file, and begins a new one if it has been moved away.
    fn tend(&self) -> io::Result<()> {
        let file = self.output.lock().file.clone();
        let open = file.metadata()?;
        if !self.path.metadata().is_ok_and(|named| (named.dev(), named.ino()) == (open.dev(), open.ino())) {
            self.output.lock().file = append_to(&self.path)?.into();
        }
        if open.is_file() {
            file.sync_data()?;
        }
        self.output.lock().lost.as_ref().map_or(Ok(()), |(_, reason)| Err(io::Error::other(reason.clone())))
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o600).open(path)
}

/// JSON allows some characters as they are that a terminal would obey, or that a reader would take for a line's end.
fn escape_invisible(json: &str) -> String {
    let is_invisible =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    json.chars().fold(String::with_capacity(json.len()), |mut escaped, c| {
        if is_invisible(c) {
            escaped += &format!("\\u{:04x}", u32::from(c))
        } else {
            escaped.push(c)
        }
        escaped
    })
}

impl AuditEntry {
    pub fn begin(log: &Option<Arc<AuditLog>>, service: &str, origin: Origin) -> Self {
        let entry = Self { log: log.clone(), fields: Mutex::default() };
        entry.set("service", || service);
        entry.set("source", || origin.address.map(|address| address.to_string()));
        entry
    }

    /// Without a log, the value is never made. It must hold no secret.
    pub fn set<V: Into<Value>>(&self, name: &'static str, value: impl FnOnce() -> V) {
        if self.log.is_some() {
            let (value, mut fields) = (value().into(), self.fields.lock());
            fields.retain(|(other, _)| *other != name);
            fields.extend((!value.is_null() && value != "").then_some((name, value)));
        }
    }

    pub fn finish(&self, status: u16) {
        self.set("status", || status);
        self.write();
    }

    fn write(&self) {
        let fields = std::mem::take(&mut *self.fields.lock());
        self.log.iter().filter(|_| !fields.is_empty()).for_each(|log| log.write(&fields));
    }
}

impl Drop for AuditEntry {
    fn drop(&mut self) {
        self.write();
    }
}

pub struct AuditKeeper(Arc<AuditLog>);

impl AuditKeeper {
    pub fn new(log: Arc<AuditLog>, registry: &Registry) -> Self {
        let lost = registry.counter("fano_audit_lines_lost_total", "Lines that the audit log could not take");
        log.output.lock().lost_total = Some(lost);
        Self(log)
    }
}

impl Worker for AuditKeeper {
    const NAME: &'static str = "audit-log";
    type Error = String;

    async fn step(&mut self, progress: &Progress) -> Result<Pause, String> {
        let (log, path) = (self.0.clone(), self.0.path.display());
        blocking(move || log.tend()).await.map_err(|error| format!("cannot write {path}: {error}"))?;
        progress.report(format!("writing to {path}"));
        Ok(Pause::of(Duration::from_secs(1)))
    }
}
