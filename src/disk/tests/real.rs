//! The real disk. Whatever changes a whole process runs in a forked child.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::{fs, mem, ptr};

use tempfile::tempdir;

use super::{bytes_of, fails_with};
use crate::disk::{Disk, RealDisk};
use crate::error::ErrorKind::{DirectoryInUse, DiskFull, InvalidArgument, Io};
use crate::sys::files::{Directory, FileLock};

struct Child(libc::pid_t);

impl Child {
    /// Runs `work` in a child, whose exit code says whether it gave `true`.
    fn fork(work: impl FnOnce() -> bool) -> Self {
        // SAFETY: the child takes no lock but the allocator's and `sys::files`' own, which are
        // both safe across a fork, and never returns to the test harness.
        match unsafe { libc::fork() } {
            -1 => panic!("cannot fork: {}", io::Error::last_os_error()),
            0 => {
                let is_good = panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or(false);
                // SAFETY: `_exit` takes no pointers.
                unsafe { libc::_exit(i32::from(!is_good)) }
            }
            id => Self(id),
        }
    }

    #[track_caller]
    fn assert_succeeds(self) {
        let mut status = 0;
        // SAFETY: `status` is valid for writing.
        assert_eq!(unsafe { libc::waitpid(self.0, &mut status, 0) }, self.0);
        assert_eq!(status, 0, "the child's wait status: 256 is a failed check, less is a signal");
    }
}

fn is_locked(path: &Path) -> bool {
    fails_with(RealDisk::open(path), DirectoryInUse, path.to_str().unwrap())
}

#[test]
fn a_missing_directory_is_made_with_its_parents_and_stays_empty() {
    let root = tempdir().unwrap();
    let path = root.path().join("a b/ü\n/c");
    let disk = RealDisk::open(&path).unwrap();
    assert_eq!((disk.path(""), disk.path("x")), (path.clone(), path.join("x")));
    assert_eq!(fs::read_dir(path).unwrap().count(), 0);
}

#[test]
fn a_path_that_cannot_be_a_directory_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(fails_with(RealDisk::open(Path::new("")), InvalidArgument, "empty"));
    for path in [file.path().to_owned(), file.path().join("below")] {
        assert!(fails_with(RealDisk::open(&path), Io, path.to_str().unwrap()));
    }
}

#[test]
fn a_directory_has_one_user_until_it_is_unlocked_or_dropped() {
    let root = tempdir().unwrap();
    let (path, alias) = (root.path().join("region"), root.path().join("alias"));
    let first = RealDisk::open(&path).unwrap();
    std::os::unix::fs::symlink(&path, &alias).unwrap();
    assert!(is_locked(&path) && is_locked(&alias));
    first.unlock();
    let second = RealDisk::open(&path).unwrap();
    drop(first);
    assert!(is_locked(&path));
    drop(second);
    assert!(!is_locked(&path));
}

#[test]
fn a_forked_child_does_not_release_its_parents_lock_and_can_take_its_own() {
    let parents = tempdir().unwrap();
    let mut disk = RealDisk::open(parents.path()).ok();
    let own = [(); 8].map(|()| tempdir().unwrap());
    let directories = own.each_ref().map(|own| Directory::open(own.path()).unwrap());
    Child::fork(|| {
        // One of these gets the descriptor number that the parent's lock had.
        let _locks = directories
            .each_ref()
            .map(|directory| FileLock::take(false, || directory.reopen()).unwrap());
        drop(disk.take());
        own.iter().all(|own| is_locked(own.path())) && is_locked(parents.path())
    })
    .assert_succeeds();
    assert!(is_locked(parents.path()));
}

#[test]
fn a_forked_child_does_not_hold_the_lock_of_a_parent_that_died() {
    let directory = tempdir().unwrap();
    let (mut started, mut start) = io::pipe().unwrap();
    let (mut ended, end) = io::pipe().unwrap();
    let mut end = Some(end);
    Child::fork(|| {
        let is_open = RealDisk::open(directory.path()).map(mem::forget).is_ok();
        drop(end.take());
        Child::fork(|| start.write_all(b"!").is_ok() && ended.read(&mut [0]).is_ok());
        is_open && started.read_exact(&mut [0]).is_ok()
    })
    .assert_succeeds();
    // The orphan lives until `end` is closed.
    assert!(!is_locked(directory.path()));
}

#[test]
fn a_read_only_directory_is_refused_and_left_unlocked() {
    let directory = tempdir().unwrap();
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o555)).unwrap();
    Child::fork(|| {
        // Without its capabilities, root too is bound by the mode.
        const VERSION_3: u32 = 0x2008_0522;
        let (mut header, none) = ([VERSION_3, 0], [0u32; 6]);
        // SAFETY: version 3 takes a header of two words, and two sets of three.
        unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), none.as_ptr()) };
        (0..2).all(|_| fails_with(RealDisk::open(directory.path()), Io, "is read-only"))
    })
    .assert_succeeds();
}

#[test]
fn files_follow_a_directory_that_is_moved() {
    let root = tempdir().unwrap();
    let disk = RealDisk::open(&root.path().join("old")).unwrap();
    fs::rename(root.path().join("old"), root.path().join("new")).unwrap();
    disk.create("a").unwrap();
    assert!(root.path().join("new/a").exists());
}

#[cfg(feature = "cli")]
#[test]
fn files_that_move_up_go_to_the_directorys_group_unless_they_have_other_names() {
    let root = tempdir().unwrap();
    fs::set_permissions(&root, fs::Permissions::from_mode(0o770)).unwrap();
    let disk = RealDisk::open(root.path()).unwrap();
    let draft = RealDisk::open(&disk.path("draft")).unwrap();
    ["a", "linked", "manifest"].into_iter().for_each(|name| drop(draft.create(name).unwrap()));
    fs::hard_link(draft.path("linked"), disk.path("secret")).unwrap();
    drop(draft);
    disk.move_up("draft", "manifest").unwrap();
    let mode_of = |name| disk.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(["a", "linked", "manifest"].map(mode_of), [0o660, 0o600, 0o660]);
    assert!(!disk.path("draft").exists());
}

#[test]
fn creating_a_file_does_not_write_through_a_link() {
    let root = tempdir().unwrap();
    let (disk, backup) = (RealDisk::open(root.path()).unwrap(), root.path().join("backup"));
    fs::write(&backup, "precious").unwrap();
    fs::hard_link(&backup, disk.path("hard")).unwrap();
    std::os::unix::fs::symlink(&backup, disk.path("soft")).unwrap();
    for name in ["hard", "soft"] {
        disk.create(name).unwrap().write_at(0, b"new").unwrap();
    }
    assert_eq!(fs::read(backup).unwrap(), b"precious");
}

#[test]
fn the_limit_on_file_size_gives_disk_full_and_no_signal() {
    let directory = tempdir().unwrap();
    let file = RealDisk::open(directory.path()).unwrap().create("a").unwrap();
    Child::fork(|| {
        let limit = libc::rlimit { rlim_cur: 100, rlim_max: 100 };
        // SAFETY: `limit` is valid for reading.
        unsafe { libc::setrlimit(libc::RLIMIT_FSIZE, &limit) };
        let past = [file.write_at(99, b"ab"), file.allocate(101), file.truncate(101)];
        past.into_iter().all(|result| fails_with(result, DiskFull, "RLIMIT_FSIZE"))
            && file.write_at(99, b"a").is_ok()
    })
    .assert_succeeds();
    assert_eq!(file.len().unwrap(), 100);
}

#[test]
fn a_forked_child_does_not_inherit_a_mapping() {
    let directory = tempdir().unwrap();
    let disk = RealDisk::open(directory.path()).unwrap();
    let file = disk.create("a").unwrap();
    file.allocate(4096).unwrap();
    let mapping = file.map(4096).unwrap();
    let name = fs::canonicalize(disk.path("a")).unwrap().into_os_string().into_string().unwrap();
    let is_mapped = || fs::read_to_string("/proc/self/maps").unwrap().contains(&name);
    assert_eq!(is_mapped(), mapping.is_some());
    Child::fork(|| !is_mapped()).assert_succeeds();
    drop(mapping);
    assert!(!is_mapped());
}

/// Mounts 256 KiB of `tmpfs` that only this process sees, where the system allows it.
fn mount_small_disk(path: &Path) -> io::Result<()> {
    let succeeded = |status| if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) };
    // SAFETY: these calls take no pointers.
    let (user, group) = unsafe { (libc::geteuid(), libc::getegid()) };
    // SAFETY: `unshare` takes no pointers.
    succeeded(unsafe { libc::unshare(libc::CLONE_NEWUSER | libc::CLONE_NEWNS) })?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
    let (path, options) = (CString::new(path.as_os_str().as_bytes())?, c"size=256k".as_ptr());
    // SAFETY: all are C strings that outlive the call, and `tmpfs` needs no source.
    succeeded(unsafe {
        libc::mount(ptr::null(), path.as_ptr(), c"tmpfs".as_ptr(), 0, options.cast())
    })
}

#[test]
fn a_full_file_system_gives_disk_full_and_maps_only_what_has_blocks() {
    const LEN: usize = 64 << 10;
    let directory = tempdir().unwrap();
    Child::fork(|| {
        mount_small_disk(directory.path()).expect("this test needs user namespaces, to mount");
        let disk = RealDisk::open(directory.path()).unwrap();
        let [allocated, sparse, filler] = ["a", "b", "c"].map(|name| disk.create(name).unwrap());
        allocated.allocate(LEN as u64).unwrap();
        sparse.truncate(LEN as u64).unwrap();
        assert!(fails_with(filler.write_at(0, &vec![1; 4 * LEN]), DiskFull, "/c\""));
        assert!(fails_with(sparse.allocate(LEN as u64), DiskFull, "/b\""));
        assert!(sparse.map(LEN).unwrap().is_none());
        let mut mapping = allocated.map(LEN).unwrap().unwrap();
        assert!((0..LEN).step_by(1024).all(|offset| mapping.write(offset, &[&[2; 1024]])));
        filler.truncate(0).unwrap();
        bytes_of(&*allocated) == vec![2; LEN] && sparse.write_at(0, &vec![3; LEN]).is_ok()
    })
    .assert_succeeds();
}
