//! Running another program, which may hang.

use std::io::{Read, Seek};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

/// Whether the command has succeeded, and what it has written to its output and to its errors.
pub(crate) fn outcome(command: &mut Command, time_limit: Duration) -> Option<(bool, [String; 2])> {
    let files = [tempfile::tempfile().ok()?, tempfile::tempfile().ok()?];
    command
        .stdin(Stdio::null())
        .stdout(files[0].try_clone().ok()?)
        .stderr(files[1].try_clone().ok()?);
    let (mut child, began) = (command.spawn().ok()?, Instant::now());
    let status = loop {
        match child.try_wait().ok()? {
            Some(status) => break status,
            None if began.elapsed() > time_limit => child.kill().ok()?,
            None => {}
        }
        thread::sleep(Duration::from_millis(10));
    };
    let text = |mut file: fs::File| {
        let mut bytes = Vec::new();
        let _ = file.rewind().and_then(|()| file.read_to_end(&mut bytes));
        String::from_utf8_lossy(&bytes).trim().to_owned()
    };
    Some((status.success(), files.map(text)))
}
