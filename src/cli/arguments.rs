//! What the command takes, and its help.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use pagemem::Options;
use pagemem::for_command::parse_count;

const CLOSING_HELP: &str = "\
Examples:
  pagemem put data users ada 1815
  pagemem get data users ada
  pagemem info data --json
  mdb_dump old.lmdb | pagemem load data users
  pagemem verify data || pagemem salvage data rescued

Exit codes:
  0  done
  1  no such key, cache, page, database or region
  2  bad arguments or bad input
  3  damage
  4  the directory is in use
  5  another failure, such as a full disk";

/// Reads, changes, checks and rescues the directory of a pagemem region.
#[derive(Parser)]
#[command(name = "pagemem", version, after_help = CLOSING_HELP)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Show the library's log messages
    #[arg(short, long, global = true, display_order = 101)]
    pub verbose: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show the format, the caches, their indexes and sizes, and the last checkpoint
    #[command(after_help = "Examples:\n  pagemem info data\n  pagemem info data --json")]
    Info(Report),
    /// Print the value of a key
    #[command(after_help = "Examples:
  pagemem get data users ada
  pagemem get data photos cat > cat.jpg
  pagemem get --hex data users 616461")]
    Get(Entry),
    /// Store a value, and create the region and the cache if need be
    #[command(after_help = "Examples:
  pagemem put data users ada 1815
  pagemem put data photos cat < cat.jpg
  pagemem put data paths usr/bin '' -c order=key")]
    Put(Put),
    /// Remove an entry
    #[command(after_help = "Example:\n  pagemem remove data users ada")]
    Remove(Entry),
    /// Print entries, one on each line, with a tab between key and value
    #[command(after_help = "Examples:
  pagemem scan data users --limit 10
  pagemem scan data paths --prefix usr/ --reverse --keys")]
    Scan(Scan),
    /// Check every file, page, tree and index, and list every fault
    #[command(after_help = "Example:\n  pagemem verify data")]
    Verify(Report),
    /// Write a cache with its settings, indexes and deadlines, in the text format of mdb_dump
    #[command(after_help = "Examples:
  pagemem dump data users > users.txt
  pagemem dump data users | pagemem load copy users
  pagemem dump data users --plain --database users | mdb_load new.lmdb")]
    Dump(Dump),
    /// Read the output of dump, of mdb_dump or of ldb dump --hex from standard input
    #[command(after_help = "Examples:
  pagemem load data users < users.txt
  mdb_dump old.lmdb | pagemem load data users
  mdb_dump -a old.lmdb | pagemem load data
  ldb --db=old.rocksdb dump --hex | pagemem load data users -c order=hash

ldb dump covers one column family, and at a damaged block it ends as if it were complete. Check with:
  ldb --db=old.rocksdb list_column_families
  ldb --db=old.rocksdb scan --no_value >/dev/null   # fails at damage")]
    Load(Load),
    /// Write a copy of a region to a new directory
    #[command(after_help = "Example:\n  pagemem backup data /mnt/backups/monday")]
    Backup(CopyTo),
    /// Return the space of removed entries to the file system
    #[command(after_help = "Example:\n  pagemem compact data")]
    Compact(Report),
    /// Copy every readable entry of a damaged region into a new one, and report what is lost
    #[command(after_help = "Example:\n  pagemem salvage data rescued")]
    Salvage(CopyTo),
    /// Decode the list of files, a page or the log, also of a region that does not open
    #[command(after_help = "Examples:
  pagemem inspect data
  pagemem inspect data --page 1:0:7
  pagemem inspect data --log --all")]
    Inspect(Inspect),
}

#[derive(Args)]
pub struct RegionArgs {
    /// The region's directory
    pub dir: PathBuf,
    /// An option of the region, such as max_size=1GiB
    #[arg(short, long, value_name = "NAME=VALUE", value_parser = setting, display_order = 100)]
    pub option: Vec<Setting>,
}

#[derive(Args)]
pub struct Report {
    #[command(flatten)]
    pub region: RegionArgs,
    /// Report as JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct CopyTo {
    #[command(flatten)]
    pub from: Report,
    /// A directory that is missing or empty
    pub to: PathBuf,
}

#[derive(Args)]
pub struct CacheArgs {
    #[command(flatten)]
    pub region: RegionArgs,
    /// The cache's name
    pub cache: String,
}

#[derive(Args)]
pub struct Entry {
    #[command(flatten)]
    pub target: CacheArgs,
    /// The key; put -- before one that begins with a hyphen
    #[arg(allow_negative_numbers = true)]
    pub key: OsString,
    /// Keys and values are in hex
    #[arg(short = 'x', long)]
    pub hex: bool,
}

#[derive(Args)]
pub struct Put {
    #[command(flatten)]
    pub entry: Entry,
    /// The value; without it, all of standard input
    #[arg(allow_negative_numbers = true)]
    pub value: Option<OsString>,
    #[command(flatten)]
    pub settings: CacheSettings,
}

#[derive(Args)]
pub struct CacheSettings {
    /// An option of a new cache, such as order=key or partitions=16
    #[arg(short, long, value_name = "NAME=VALUE", value_parser = setting)]
    pub cache_option: Vec<Setting>,
}

#[derive(Args)]
pub struct Scan {
    #[command(flatten)]
    pub target: CacheArgs,
    /// Only keys that begin with this; needs key order
    #[arg(long, conflicts_with_all = ["from", "before"])]
    pub prefix: Option<OsString>,
    /// Only this key and those above it; needs key order
    #[arg(long, value_name = "KEY")]
    pub from: Option<OsString>,
    /// Only keys below this one; needs key order
    #[arg(long, value_name = "KEY")]
    pub before: Option<OsString>,
    /// From the highest key down; needs key order
    #[arg(long)]
    pub reverse: bool,
    /// Stop after so many entries
    #[arg(long, value_name = "COUNT", value_parser = parse_count)]
    pub limit: Option<u64>,
    /// Leave the values out
    #[arg(long)]
    pub keys: bool,
    /// Keys and values are in hex
    #[arg(short = 'x', long)]
    pub hex: bool,
}

#[derive(Args)]
pub struct Dump {
    #[command(flatten)]
    pub target: CacheArgs,
    /// Write printable characters as they are, and not in hex
    #[arg(short, long)]
    pub print: bool,
    /// Name a database for mdb_load to put the entries in
    #[arg(long, value_name = "NAME", value_parser = database_name)]
    pub database: Option<String>,
    /// Write keys and values alone, without settings, schema, indexes or deadlines
    #[arg(long)]
    pub plain: bool,
}

#[derive(Args)]
pub struct Load {
    #[command(flatten)]
    pub report: Report,
    /// The cache's name; without it, each database goes into a cache of its own name
    pub cache: Option<String>,
    /// Load only the database of this name
    #[arg(long, value_name = "NAME")]
    pub database: Option<String>,
    /// The input is from mdb_dump -p of LMDB 0.9.24 or earlier, which escapes no backslash
    #[arg(long)]
    pub bare_backslashes: bool,
    /// Also load the entries that look like LMDB's records of its named databases
    #[arg(long)]
    pub keep_lmdb_records: bool,
    #[command(flatten)]
    pub settings: CacheSettings,
}

#[derive(Args)]
pub struct Inspect {
    #[command(flatten)]
    pub report: Report,
    /// Decode a page, by the numbers that messages give
    #[arg(long, value_name = "CACHE:PARTITION:PAGE", value_parser = page_id, group = "subject")]
    pub page: Option<(u32, u16, u32)>,
    /// Decode the log's records since the last checkpoint, one on each line
    #[arg(long, group = "subject")]
    pub log: bool,
    /// Begin with the oldest record that is kept, in the archive too
    #[arg(long, requires = "log", conflicts_with = "page")]
    pub all: bool,
    /// Show all the bytes of the page, or of each record
    #[arg(long, requires = "subject")]
    pub bytes: bool,
}

/// An option's name and a value that it takes.
pub type Setting = (String, String);

fn setting(text: &str) -> Result<Setting, String> {
    let (name, value) = text.split_once('=').ok_or("it needs an =, as in max_size=1GiB")?;
    if matches!(name, "path" | "read_only" | "engine") {
        return Err(format!("the command sets {name} itself"));
    }
    Options::new().set(name, value).map_err(|refusal| refusal.to_string())?;
    Ok((name.to_owned(), value.to_owned()))
}

fn database_name(name: &str) -> Result<String, &'static str> {
    match name.is_empty() || name.contains(char::is_control) {
        true => Err("the format needs a name that is not empty, and has no control character"),
        false => Ok(name.to_owned()),
    }
}

fn page_id(text: &str) -> Result<(u32, u16, u32), &'static str> {
    let numbers = || match text.split(':').collect::<Vec<_>>()[..] {
        [cache, partition, page] => {
            Some((cache.parse().ok()?, partition.parse().ok()?, page.parse().ok()?))
        }
        _ => None,
    };
    numbers().ok_or("it needs three numbers: 1:0:7 is page 7 of partition 0 of cache 1")
}
