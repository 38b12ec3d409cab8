//! One `fano` process.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};

/// The binary under test, with none of the caller's settings.
pub fn fano() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_fano"));
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"FANO_")) {
        command.env_remove(name);
    }
    command
}

/// Runs to the end. The standard output if it succeeds, and the standard error if it fails.
pub fn run(command: &mut Command) -> Result<String, String> {
    let output = command
        .stdin(Stdio::null())
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    if output.status.success() {
        Ok(text(&output.stdout))
    } else {
        Err(text(&output.stderr) + &text(&output.stdout))
    }
}

/// A server or a node, which can be killed and started again.
pub struct Process {
    pub dir: PathBuf,
    pub arguments: Vec<String>,
    pub variables: Vec<(String, String)>,
    /// What it listens on, or last did.
    pub urls: Vec<String>,
    child: Option<Child>,
}

impl Process {
    pub fn new(dir: PathBuf, arguments: Vec<String>, variables: Vec<(String, String)>) -> Self {
        Self { dir, arguments, variables, urls: Vec::new(), child: None }
    }

    pub fn command(&self) -> Command {
        let mut command = fano();
        command
            .args(&self.arguments)
            .arg("--dir")
            .arg(&self.dir)
            .arg("--supervised")
            .envs(self.variables.iter().cloned());
        command
    }

    /// Returns once it is listening.
    pub fn start(&mut self) {
        self.start_as(self.command());
    }

    /// As the last arguments of another program.
    pub fn start_under(&mut self, mut wrapper: Command) {
        let inner = self.command();
        wrapper.arg(inner.get_program()).args(inner.get_args()).envs(self.variables.iter().cloned());
        self.start_as(wrapper);
    }

    /// For its next start.
    pub fn set_flag(&mut self, flag: &str, value: &str) {
        match self.arguments.iter().position(|argument| argument == flag) {
            Some(place) => self.arguments[place + 1] = value.into(),
            None => self.arguments.extend([flag.into(), value.into()]),
        }
    }

    /// Has it listen where it does now whenever it starts again.
    pub fn keep_ports(&mut self) {
        let is_server_without_s3 = self.arguments[0] == "server" && self.urls.len() == 1;
        let flags = ["--listen", "--admin-listen"].into_iter().skip(is_server_without_s3.into());
        for (flag, url) in flags.zip(self.urls.clone()) {
            self.set_flag(flag, url.split_once("://").unwrap().1);
        }
    }

    fn start_as(&mut self, mut command: Command) {
        assert!(self.child.is_none(), "it is running already");
        let log = File::options().create(true).append(true).open(self.dir.with_extension("log")).unwrap();
        let child = self
            .child
            .insert(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn().unwrap());
        let line = BufReader::new(child.stdout.take().unwrap()).lines().next();
        let line =
            line.unwrap_or_else(|| panic!("{:?} did not start: {}", self.arguments, self.log())).unwrap();
        self.urls = line.strip_prefix("listening on ").unwrap().split(' ').map(Into::into).collect();
    }

    pub fn is_running(&self) -> bool {
        self.child.is_some()
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    pub fn address(&self) -> &str {
        self.urls[0].split_once("://").unwrap().1
    }

    /// If it is running.
    pub fn signal(&self, signal: Signal) {
        self.child.iter().for_each(|child| kill_process(Pid::from_child(child), signal).unwrap());
    }

    /// kill -9.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            _ = child.kill();
            _ = child.wait();
        }
    }

    /// Kills it, and destroys its folder.
    pub fn wipe(&mut self) {
        self.kill();
        std::fs::remove_dir_all(&self.dir).unwrap();
    }

    /// How it exited, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.as_mut()?.try_wait().unwrap().inspect(|_| self.child = None)
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.with_extension("log")).unwrap_or_default()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines = Vec::from_iter(
                log.lines().filter(|line| !line.contains("joined") && !line.contains("listening")),
            );
            lines[lines.len().saturating_sub(15)..]
                .iter()
                .for_each(|line| eprintln!("{:?}: {line}", self.dir.file_name().unwrap()));
        }
    }
}
