//! How much memory the process may have.

use std::fs;
use std::path::{Component, Path, PathBuf};

/// The least of the machine's RAM, the limits of the process's control groups, and `RLIMIT_AS`.
pub fn memory_limit() -> u64 {
    let limits = [physical_memory(), address_space_limit(), cgroup_limit(Path::new("/"))];
    limits.into_iter().flatten().min().unwrap_or(0)
}

fn physical_memory() -> Option<u64> {
    // SAFETY: `sysconf` takes no pointers.
    let sysconf = |name| u64::try_from(unsafe { libc::sysconf(name) }).ok();
    sysconf(libc::_SC_PHYS_PAGES)?.checked_mul(sysconf(libc::_SC_PAGESIZE)?)
}

fn address_space_limit() -> Option<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is a valid place for the answer.
    let status = unsafe { libc::getrlimit(libc::RLIMIT_AS, &mut limit) };
    (status == 0 && limit.rlim_cur != libc::RLIM_INFINITY).then_some(limit.rlim_cur)
}

/// The lowest limit of the process's groups and their ancestors, in the file tree at `root`.
fn cgroup_limit(root: &Path) -> Option<u64> {
    let memberships = read(&root.join("proc/self/cgroup"))?;
    let mounts = read(&root.join("proc/self/mountinfo"))?;
    let limit_in = |mount: Mount| {
        let group = memberships.lines().find_map(|line| mount.version.group(line))?;
        let top = root.join(mount.point.strip_prefix("/").ok()?);
        // A group outside the mounted part of the hierarchy is known by that part's top alone.
        let below = group.strip_prefix(&mount.group).ok();
        let below = below.filter(|path| !path.components().any(|c| c == Component::ParentDir));
        let levels = below.unwrap_or(Path::new("")).ancestors();
        levels.filter_map(|level| mount.version.limit(&top.join(level))).min()
    };
    mounts.lines().filter_map(Mount::parse).filter_map(limit_in).min()
}

#[derive(Clone, Copy)]
enum Version {
    V1,
    V2,
}

impl Version {
    /// The group in a line of `/proc/self/cgroup`, if the line is about this version's memory.
    fn group(self, line: &str) -> Option<&Path> {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let matches = match self {
            Self::V1 => lists_memory(controllers),
            Self::V2 => controllers.is_empty(),
        };
        matches.then_some(Path::new(group))
    }

    fn limit(self, group: &Path) -> Option<u64> {
        let number = |text: &str| text.trim().parse::<u64>().ok();
        let file = |name| read(&group.join(name));
        match self {
            Self::V1 => {
                let own = file("memory.limit_in_bytes").and_then(|text| number(&text));
                // This one also covers ancestors that a container cannot see.
                let inherited = file("memory.stat").and_then(|text| {
                    let mut lines = text.lines();
                    number(lines.find_map(|line| line.strip_prefix("hierarchical_memory_limit "))?)
                });
                own.into_iter().chain(inherited).min()
            }
            Self::V2 => number(&file("memory.max")?),
        }
    }
}

/// A mounted hierarchy that can limit memory.
struct Mount {
    version: Version,
    /// The group that appears at `point`.
    group: PathBuf,
    point: PathBuf,
}

impl Mount {
    /// Reads a line of `/proc/self/mountinfo`, as proc(5) describes it.
    fn parse(line: &str) -> Option<Self> {
        let (mount, file_system) = line.split_once(" - ")?;
        let mut file_system = file_system.split(' ');
        let version = match (file_system.next()?, file_system.nth(1)?) {
            ("cgroup2", _) => Version::V2,
            ("cgroup", options) if lists_memory(options) => Version::V1,
            _ => return None,
        };
        let mut paths = mount.split(' ').skip(3).map(unescape);
        Some(Self { version, group: paths.next()?, point: paths.next()? })
    }
}

fn lists_memory(list: &str) -> bool {
    list.split(',').any(|item| item == "memory")
}

fn unescape(path: &str) -> PathBuf {
    let escapes = [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")];
    escapes.iter().fold(path.to_owned(), |path, (code, text)| path.replace(code, text)).into()
}

fn read(path: &Path) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2: &str = "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n";

    fn limit_with(memberships: &str, mounts: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let own = [("proc/self/cgroup", memberships), ("proc/self/mountinfo", mounts)];
        for (path, text) in own.iter().chain(files) {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        cgroup_limit(root.path())
    }

    #[test]
    fn the_lowest_limit_among_a_group_and_its_ancestors_counts() {
        let files = [
            ("sys/fs/cgroup/pod/memory.max", "2000\n"),
            ("sys/fs/cgroup/pod/app/memory.max", "3000\n"),
            ("sys/fs/cgroup/pod/app/worker/memory.max", "max\n"),
            ("sys/fs/cgroup/other/memory.max", "1000\n"),
        ];
        assert_eq!(limit_with("0::/pod/app/worker\n", V2, &files), Some(2000));
        assert_eq!(limit_with("0::/\n", V2, &files), None);
    }

    #[test]
    fn a_container_finds_its_limit_at_the_top_of_the_mount() {
        let files = [("sys/fs/cgroup/memory.max", "5000\n"), ("sys/fs/host/memory.max", "1\n")];
        for memberships in ["0::/\n", "0::/../host\n"] {
            assert_eq!(limit_with(memberships, V2, &files), Some(5000));
        }
    }

    #[test]
    fn version_1_has_a_limit_of_its_own_and_an_inherited_one() {
        let memberships = "5:cpu:/elsewhere\n4:memory:/docker/abc\n";
        let mounts = "40 30 0:33 /docker/abc /my\\040groups rw - cgroup cgroup rw,memory\n";
        let own = ("my groups/memory.limit_in_bytes", "7000\n");
        let inherited = ("my groups/memory.stat", "rss 1\nhierarchical_memory_limit 6000\n");
        assert_eq!(limit_with(memberships, mounts, &[own]), Some(7000));
        assert_eq!(limit_with(memberships, mounts, &[own, inherited]), Some(6000));
    }
}
