//! Opening regions and caches, with no more rights than a command needs.

use std::path::Path;

use pagemem::for_command::{Directory, check_cache_options};
use pagemem::{Cache, Options, Region, Result};

use super::arguments::{CacheArgs, CacheSettings, RegionArgs, Setting};
use super::failure::{Failure, Outcome};

pub fn refuse_file(dir: &Path) -> Outcome {
    match dir.is_file() {
        true => {
            Err(Failure::misuse(format_args!("{dir:?} is a file, and a region needs a directory")))
        }
        false => Ok(()),
    }
}

fn apply(mut options: Options, settings: &[Setting]) -> Outcome<Options> {
    for (name, value) in settings {
        options.set(name, value)?;
    }
    Ok(options)
}

impl RegionArgs {
    /// The files of a region that exists.
    pub fn files(&self) -> Outcome<Directory> {
        Directory::open(&self.dir)?
            .ok_or_else(|| Failure::not_found(format_args!("there is no region in {:?}", self.dir)))
    }

    pub fn options(&self) -> Outcome<Options> {
        apply(Options::new(), &self.option)
    }

    pub fn options_to_read(&self) -> Outcome<Options> {
        Ok(self.options()?.path(&self.dir).read_only(true))
    }

    pub fn open_read_only(&self) -> Outcome<Region> {
        self.files()?;
        Ok(Region::open(&self.options_to_read()?)?)
    }

    pub fn open_existing(&self) -> Outcome<Region> {
        self.files()?;
        self.open_or_create()
    }

    pub fn open_or_create(&self) -> Outcome<Region> {
        refuse_file(&self.dir)?;
        Ok(Region::open(&self.options()?.path(&self.dir))?)
    }
}

impl CacheArgs {
    /// The cache, which must exist.
    pub fn open(&self, region: &Region) -> Outcome<Cache> {
        let Self { region: RegionArgs { dir, .. }, cache } = self;
        if !cache_exists(region, cache)? {
            let advice = "`pagemem info` lists the caches";
            return Err(Failure::not_found(format_args!(
                "there is no cache {cache:?} in {dir:?}; {advice}"
            )));
        }
        Ok(region.cache(cache, &Options::new())?)
    }
}

pub fn cache_exists(region: &Region, name: &str) -> Result<bool> {
    Ok(region.cache_names()?.iter().any(|it| it == name))
}

impl CacheSettings {
    /// Refuses what no cache takes, so that no region is created for it.
    pub fn check(&self) -> Outcome {
        Ok(check_cache_options(&self.apply(Options::new())?)?)
    }

    /// Sets these options over `defaults`.
    pub fn apply(&self, defaults: Options) -> Outcome<Options> {
        apply(defaults, &self.cache_option)
    }
}
