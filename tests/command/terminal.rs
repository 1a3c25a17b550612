//! What a terminal gets, and a pipe does not.

use std::ffi::CStr;
use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::thread;

use pagemem::Options;

use crate::shell::*;

/// The emulator's end of a new terminal, and the program's.
#[allow(unsafe_code, reason = "the standard library has no pseudo-terminals")]
fn terminal() -> (File, File) {
    let open = |path: &str| {
        File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(path).unwrap()
    };
    let (screen, mut name) = (open("/dev/ptmx"), [0u8; 64]);
    // SAFETY: the descriptor is open, and the buffer has the length that is given.
    unsafe {
        assert_eq!(libc::unlockpt(screen.as_raw_fd()), 0);
        assert_eq!(libc::ptsname_r(screen.as_raw_fd(), name.as_mut_ptr().cast(), name.len()), 0);
    }
    (screen, open(CStr::from_bytes_until_nul(&name).unwrap().to_str().unwrap()))
}

/// What a terminal shows of standard error, and of standard output unless that `is_piped`.
fn seen(shell: &Shell, words: &str, is_piped: bool, input: &[u8]) -> String {
    let ((mut screen, line), mut bytes) = (terminal(), Vec::new());
    thread::scope(|scope| {
        // Reading fails once the other end is closed.
        scope.spawn(|| screen.read_to_end(&mut bytes));
        let mut command = shell.command(PAGEMEM, words);
        if !is_piped {
            command.stdout(line.try_clone().unwrap());
        }
        Finished::of(command.env("TERM", "xterm").stderr(line), input);
    });
    String::from_utf8(bytes).unwrap().replace("\r\n", "\n")
}

#[test]
fn control_bytes_are_escaped() {
    let value = ["é\x1b[2J\n\\\u{9b}\u{202e}".as_bytes(), b"\xff"].concat();
    let shell = Shell::with(Options::new(), [("k", value)]);
    let shown = r"é\x1b[2J\n\\\xc2\x9b\xe2\x80\xae\xff";
    assert_eq!(seen(&shell, "get data c k", false, b""), format!("{shown}\n"));
    assert_eq!(seen(&shell, "scan data c", false, b""), format!("k\t{shown}\n"));
}

#[test]
fn control_characters_in_names_are_escaped() {
    let (shell, name) = (Shell::new(), "a\x1b[2J\u{9b}\x7fz");
    shell.run(&format!("put data {name} k v")).done();
    for words in ["info data", "info data --json", "inspect data", &format!("get data {name} x")] {
        let text = seen(&shell, words, false, b"");
        assert!(text.contains("[2J") && !text.contains(['\x1b', '\u{9b}', '\x7f']), "{text:?}");
    }
    assert_eq!(shell.run("info data --json").json()["caches"][0]["name"], name);
}

#[test]
fn long_work_shows_its_progress() {
    let shell = Shell::with(Options::new(), [("k", "v")]);
    let dump = shell.run("dump data c").done().output;
    for (words, activity) in [
        ("verify data", "verifying"),
        ("dump data c", "dumping"),
        ("load data d", "loading"),
        ("backup data copy", "copying"),
        ("compact data", "compacting"),
        ("salvage data rescued", "salvaging"),
    ] {
        let text = seen(&shell, words, true, &dump);
        assert!(text.contains(activity) && text.ends_with("\x1b[2K"), "{words}: {text:?}");
    }
    assert_eq!(seen(&shell, "dump data c", false, b"").as_bytes(), dump);
}
