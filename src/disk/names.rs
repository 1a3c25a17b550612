//! The names that mean the same in the directory of any engine.

/// An empty file that is only ever locked.
pub const LOCK_FILE: &str = "pagemem.lock";

/// A file without content, which reserves disk space for the page store.
pub const RESERVE: &str = "manifest.reserve";
/// Begins the name of each archived WAL segment.
pub const ARCHIVE_PREFIX: &str = "log-archive-";

/// What file systems, storage appliances and desktops put into a folder, beside hidden files.
const LEFT_BY_TOOLS: [&str; 12] = [
    "#recycle",
    "#snapshot",
    "$RECYCLE.BIN",
    "@eaDir",
    "CACHEDIR.TAG",
    "System Volume Information",
    "Thumbs.db",
    "aquota.group",
    "aquota.user",
    "desktop.ini",
    "lost+found",
    "~snapshot",
];

/// Whether a directory that has this name in it still counts as empty. No engine has such a file.
pub fn is_incidental(name: &str) -> bool {
    name.starts_with('.') || name == LOCK_FILE || LEFT_BY_TOOLS.contains(&name)
}

/// Whether a file belongs to a WAL or its archive.
pub fn is_wal_file(name: &str) -> bool {
    name.starts_with("log-")
}

/// Whether a region loses no write with this file: the WAL's archive, and the reserve of room.
pub fn is_expendable(name: &str) -> bool {
    name.starts_with(ARCHIVE_PREFIX) || name == RESERVE
}

/// Picks the file that makes a directory a region or a Raft log, or else the draft of that file.
pub fn root_file(names: &[String]) -> Option<&str> {
    let is_root = |name: &&str| {
        matches!(*name, "manifest" | "manifest.backup" | "manifest.new" | "raft-new")
            || matches!(*name, "engine-rocksdb" | "engine-rocksdb.new")
            || name.starts_with("raft-start-")
    };
    names.iter().map(String::as_str).filter(is_root).min()
}
