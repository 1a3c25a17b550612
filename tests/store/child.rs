//! Running a test again in a process of its own, where it plays another part.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{self, Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{env, io, panic, thread};

const ORDERS_VARIABLE: &str = "PAGEMEM_TEST_CHILD";

/// What the parent asked for, if this process is a child. It then ends when its parent does, and at
/// a panic on any thread, which the parent must not take for a kill.
pub fn orders() -> Option<String> {
    let orders = env::var(ORDERS_VARIABLE).ok()?;
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(1);
    });
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(1);
    }));
    Some(orders)
}

/// A process that is killed when this is dropped.
pub struct Child(process::Child);

impl Child {
    /// Starts the test that this thread runs, which the test harness has named the thread after.
    pub fn of_this_test(orders: &str) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command
            .args([thread::current().name().unwrap(), "--exact", "--nocapture"])
            .arg("--include-ignored");
        command.env(ORDERS_VARIABLE, orders).stdin(Stdio::piped()).stdout(Stdio::null());
        Self(command.spawn().unwrap())
    }

    pub fn status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().unwrap()
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// The child must run until then.
    pub fn wait_until(&mut self, mut is_time: impl FnMut() -> bool) {
        while !is_time() {
            assert_eq!(self.status(), None, "the child ended by itself");
            thread::sleep(Duration::from_micros(100));
        }
    }

    /// Sends `SIGKILL`, and waits for the end.
    pub fn kill(&mut self) -> io::Result<ExitStatus> {
        self.0.kill().and_then(|()| self.0.wait())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.kill();
    }
}

/// Numbers in a file, which outlives the process that wrote them. Each has a slot, and starts at 0.
pub struct Notes(File);

impl Notes {
    pub fn open(directory: &Path) -> Self {
        let mut options = File::options();
        Self(options.read(true).write(true).create(true).open(directory.join("notes")).unwrap())
    }

    pub fn set(&self, slot: impl Into<usize>, number: u64) {
        self.0.write_all_at(&number.to_le_bytes(), 8 * slot.into() as u64).unwrap();
    }

    pub fn get(&self, slot: impl Into<usize>) -> u64 {
        let mut bytes = [0; 8];
        let len = self.0.read_at(&mut bytes, 8 * slot.into() as u64).unwrap();
        assert!(len == 0 || len == bytes.len());
        u64::from_le_bytes(bytes)
    }
}
