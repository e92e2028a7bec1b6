// SPDX-License-Identifier: GPL-2.0

//! Going into the background. The command starts a copy of itself, and returns once that has
//! mounted the volume or has failed.

use anyhow::{bail, Context, Result};
use rustix::stdio::{dup2_stderr, dup2_stdout};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::{self, Command, ExitCode, Stdio};
use std::thread::{self, JoinHandle};

/// Syslog's facility for daemons, and its level for errors.
const PRIORITY: u8 = 3 << 3 | 3;

/// Starts the copy, which shares standard error until it has [detached](Daemon::detach).
pub fn launch(copy: &mut Command) -> Result<ExitCode> {
    let started = copy.stdin(Stdio::null()).stdout(Stdio::piped()).spawn();
    let mut child = started.context("cannot start the daemon")?;
    let mut output = child.stdout.take().context("the daemon has no pipe")?;
    if output.read_exact(&mut [0]).is_ok() {
        return Ok(ExitCode::SUCCESS);
    }
    let status = child.wait()?;
    match status.code() {
        // It has said why.
        Some(1) => Ok(ExitCode::FAILURE),
        _ => bail!("the daemon ended before it had mounted the volume, with {status}"),
    }
}

/// The copy's own side. Dropping it passes the last messages on.
#[derive(Default)]
pub struct Daemon {
    logger: Option<JoinHandle<()>>,
}

fn null() -> io::Result<File> {
    File::options().write(true).open("/dev/null")
}

/// Passes each line on to the system's log, if there is one and it keeps up.
fn forward(lines: UnixStream, log: &UnixDatagram) {
    for line in BufReader::new(lines).split(b'\n').map_while(io::Result::ok) {
        let line = String::from_utf8_lossy(&line);
        let record = format!("<{PRIORITY}>ssdfs_rs[{}]: {line}", process::id());
        let _ = log.send_to(record.as_bytes(), "/dev/log");
    }
}

impl Daemon {
    /// Leaves the terminal, sends standard error to the system's log, and lets the command return.
    pub fn detach(&mut self) -> Result<()> {
        rustix::process::setsid()?;
        let (log, (ours, lines)) = (UnixDatagram::unbound()?, UnixStream::pair()?);
        log.set_nonblocking(true)?;
        self.logger = Some(thread::spawn(move || forward(lines, &log)));
        dup2_stderr(ours)?;
        io::stdout().write_all(b"\n")?;
        Ok(dup2_stdout(null()?)?)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Some(logger) = self.logger.take() {
            if null().is_ok_and(|null| dup2_stderr(null).is_ok()) {
                let _ = logger.join();
            }
        }
    }
}
