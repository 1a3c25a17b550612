//! The owner, group and mode of new files.
//!
//! 1. A file asks for the read and write permissions of its directory, and the umask applies.
//! 2. In a directory that is set up for its group, the file gets that group and the group's
//!    permissions, whatever the umask.
//! 3. Root gives the file to the directory's owner.
//! 4. A copy grants nobody what its source denies them.
//!
//! A change of owner or mode that the system refuses is passed over: FAT and SMB have no such thing,
//! and the file is then still closed to all whom its mode at creation shut out.

use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use crate::sys::files::{Directory, effective_user};

const ROOT: u32 = 0;
const OWNER: u32 = 0o600;
const GROUP: u32 = 0o060;
const OTHERS: u32 = 0o006;
const GROUP_SEARCH: u32 = 0o010;
const OTHERS_SEARCH: u32 = 0o001;
const SET_GROUP_ID: u32 = 0o2000;
const STICKY: u32 = 0o1000;

#[derive(Clone, Copy)]
pub struct Access {
    owner: u32,
    group: u32,
    /// What a file is created with, before its group is set.
    mode: u32,
    /// What `group` gets in addition.
    group_mode: u32,
}

impl Access {
    /// Grants nothing to anybody but the user who creates the file.
    pub const PRIVATE: Self = Self { owner: ROOT, group: ROOT, mode: OWNER, group_mode: 0 };

    /// For the files of a directory. `root_file_owner` owns the region that is there already. That
    /// user counts where the directory is root's, as a volume that is mounted for a container is.
    pub fn of(directory: &Metadata, root_file_owner: Option<u32>) -> Self {
        let mode = directory.mode();
        let is_for_group = mode & SET_GROUP_ID != 0 || mode & GROUP & !(mode << 3) != 0;
        let owner = match root_file_owner {
            // In a sticky directory, such as /tmp, anybody may have planted that file.
            Some(owner) if directory.uid() == ROOT && mode & STICKY == 0 => owner,
            _ => directory.uid(),
        };
        Self {
            owner,
            group: directory.gid(),
            mode: OWNER | mode & (GROUP | OTHERS),
            group_mode: if is_for_group { mode & GROUP } else { 0 },
        }
    }

    /// What the files grant in effect, given one of them and the directory at `path` that has them.
    pub fn in_effect(self, file: &Metadata, path: &Path) -> Self {
        let mut access = self.within(file.gid(), file.mode());
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        for ancestor in path.ancestors() {
            let (group, mode) = ancestor.metadata().map_or((ROOT, 0), |it| (it.gid(), it.mode()));
            let passes = |search, rights| if mode & search != 0 { rights } else { 0 };
            access =
                access.within(group, passes(GROUP_SEARCH, GROUP) | passes(OTHERS_SEARCH, OTHERS));
        }
        access
    }

    /// For the files of a copy of `source`.
    pub fn for_copy_of(self, source: Self) -> Self {
        let copy = self.within(source.group, source.mode | source.group_mode);
        match self.owner {
            ROOT if copy.group_mode == 0 => {
                Self { owner: source.owner, group: source.group, ..copy }
            }
            ROOT => Self { owner: source.owner, ..copy },
            _ => copy,
        }
    }

    /// Takes away what `mode` does not grant to `group` and to others.
    fn within(self, group: u32, mode: u32) -> Self {
        let for_anybody = (mode & OTHERS) | (mode & OTHERS) << 3;
        let for_own_group = if group == self.group { mode } else { for_anybody };
        Self {
            mode: self.mode & (OWNER | for_anybody),
            group_mode: self.group_mode & for_own_group,
            ..self
        }
    }

    /// Fails if the name is taken.
    pub fn create(self, directory: &Directory, name: &str) -> io::Result<File> {
        let file = directory.create_file(name, self.mode)?;
        if let Ok(created) = file.metadata() {
            self.grant(&file, &created);
        }
        Ok(file)
    }

    /// Treats a file that this process has made by other means as if [`Self::create`] had made it.
    #[cfg(any(feature = "cli", feature = "rocksdb"))]
    pub fn adopt(self, directory: &Directory, name: &str) -> io::Result<()> {
        let file = directory.open_entry(name)?;
        let found = file.metadata()?;
        // Through a hard link, the directory's owner could have root give away any file.
        if found.is_file() && found.nlink() == 1 && found.uid() == effective_user() {
            self.grant(&file, &found);
        }
        Ok(())
    }

    /// Calls `chown` only where it must, since a sandbox may end the process for that call.
    fn grant(self, file: &File, found: &Metadata) {
        if self.group_mode != 0 {
            let has_group =
                found.gid() == self.group || fchown(file, None, Some(self.group)).is_ok();
            if has_group && found.mode() & self.group_mode != self.group_mode {
                let _ =
                    file.set_permissions(Permissions::from_mode(found.mode() | self.group_mode));
            }
        }
        self.hand_over(file);
    }

    /// If this process is root's, gives a file or a directory that it has made to the owner.
    pub fn hand_over(self, file: &File) {
        if self.owner != ROOT && effective_user() == ROOT {
            let _ = fchown(file, Some(self.owner), Some(self.group));
        }
    }
}
