//! What a region should hold, and the steps that change it.

use std::collections::BTreeMap;
use std::ops::Bound::Unbounded;
use std::sync::Arc;

use fastrand::Rng;

use super::PageEngine;
use crate::error::Result;
use crate::locks::Owner;
use crate::storage::{CacheRequest, Engine, Order, ScanRange, Storage, Write};

pub type Bytes = Arc<[u8]>;
pub type Entries = BTreeMap<Bytes, Bytes>;

/// A cache's name begins with its order, and ends with its number of partitions.
pub type Name = &'static str;

/// The schema of a cache with `rows` in its name.
pub const SCHEMA: &str = "id int64, text string null, filler bytes";

pub fn open_cache(engine: &PageEngine, name: &str) -> Result<Arc<dyn Storage>> {
    let order = if name.starts_with("key") { Order::Key } else { Order::Hash };
    let partitions = name.trim_start_matches(|it: char| !it.is_ascii_digit()).parse().ok();
    let schema = name.contains("rows").then(|| SCHEMA.parse().unwrap());
    engine.open_cache(
        name,
        &CacheRequest { order: Some(order), partitions, schema, ..Default::default() },
    )
}

pub fn noise(seed: u64, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

pub fn get(cache: &dyn Storage, key: &[u8]) -> Result<Option<Bytes>> {
    Ok(cache.read_to_vec(key)?.map(Bytes::from))
}

/// Reads a cache with a cursor, which must show no key twice, and as many as the cache counts.
pub fn scan(cache: &Arc<dyn Storage>) -> Result<Entries> {
    let range = ScanRange { lower: Unbounded, upper: Unbounded, reverse: false };
    let mut cursor = cache.clone().scan(range)?;
    let mut entries = Entries::new();
    while let Some((key, value)) = cursor.next()? {
        assert!(entries.insert(key.into(), value.into()).is_none(), "a key comes twice");
    }
    assert_eq!(cache.count()?, entries.len() as u64);
    Ok(entries)
}

/// A put, or without a value a remove.
#[derive(Clone)]
pub struct KeyChange {
    pub cache: Name,
    pub key: Bytes,
    pub value: Option<Bytes>,
}

impl KeyChange {
    /// A change to one of `keys` keys that begin with `owner`. Some keys are too long for a node,
    /// and some values for a page.
    pub fn random(rng: &mut Rng, cache: Name, owner: u8, keys: u8) -> Self {
        let number = rng.u8(..keys);
        let padding = if number % 8 == 7 { 200 } else { usize::from(number % 8) };
        let key = [&[owner][..], &vec![b'-'; padding], &[number]].concat().into();
        let len = [0, 40, 100, 100, rng.usize(..400), rng.usize(..400), 700, rng.usize(900..3000)];
        let value = (rng.u8(..5) > 0).then(|| noise(rng.u64(..), len[rng.usize(..len.len())]));
        Self { cache, key, value }
    }
}

#[derive(Clone)]
pub enum ScriptStep {
    Create(Name),
    Drop(Name),
    Clear(Name),
    /// With the index's name and definition.
    CreateIndex(Name, (Name, &'static str)),
    DropIndex(Name, Name),
    Write(KeyChange),
    Batch(Vec<KeyChange>),
    Sync,
    Checkpoint,
    Compact,
}

/// A put of `len` bytes under a numbered key.
pub fn put(cache: Name, number: u32, len: usize) -> ScriptStep {
    let key = number.to_be_bytes().into();
    let value = Some(noise(number.into(), len));
    ScriptStep::Write(KeyChange { cache, key, value })
}

impl ScriptStep {
    pub fn run(&self, engine: &PageEngine) -> Result<()> {
        match self {
            Self::Create(name) => open_cache(engine, name).map(drop),
            Self::Drop(name) => engine.drop_cache(name).map(drop),
            Self::Clear(name) => open_cache(engine, name)?.clear(Owner::NOBODY),
            Self::Write(KeyChange { cache, key, value }) => match value {
                Some(value) => open_cache(engine, cache)?.write(key, value, Owner::NOBODY),
                None => open_cache(engine, cache)?.remove(key, Owner::NOBODY).map(drop),
            },
            Self::Batch(changes) => {
                let mut writes = Vec::new();
                for KeyChange { cache, key, value } in changes {
                    let cache = open_cache(engine, cache)?.id();
                    writes.push(Write { cache, key, value: value.as_deref(), ttl: None });
                }
                engine.commit(&writes.into_iter().collect(), Owner::NOBODY)
            }
            Self::CreateIndex(cache, (name, definition)) => {
                open_cache(engine, cache)?.create_index(name, &definition.parse()?)
            }
            Self::DropIndex(cache, name) => open_cache(engine, cache)?.drop_index(name).map(drop),
            Self::Sync => engine.sync(),
            Self::Checkpoint => engine.checkpoint(),
            Self::Compact => engine.compact(),
        }
    }

    pub fn changes(&self) -> &[KeyChange] {
        match self {
            Self::Write(change) => std::slice::from_ref(change),
            Self::Batch(changes) => changes,
            _ => &[],
        }
    }
}

/// The entries of each cache, and the definition of each index, by its cache and its name.
#[derive(Clone, Default, PartialEq)]
pub struct Model(pub BTreeMap<String, Entries>, pub BTreeMap<(String, String), String>);

impl Model {
    /// Reads a whole region.
    pub fn of(engine: &PageEngine) -> Result<Self> {
        let mut model = Self::default();
        for name in engine.cache_names()? {
            let cache = open_cache(engine, &name)?;
            for (index, definition) in cache.indexes()? {
                model.1.insert((name.clone(), index), definition.to_string());
            }
            model.0.insert(name, scan(&cache)?);
        }
        Ok(model)
    }

    /// Whether what `step` needs exists, and the cache that it creates does not.
    pub fn allows(&self, step: &ScriptStep) -> bool {
        match step {
            ScriptStep::Create(name) => !self.0.contains_key(*name),
            ScriptStep::Clear(name) | ScriptStep::CreateIndex(name, _) => {
                self.0.contains_key(*name)
            }
            ScriptStep::DropIndex(cache, name) => {
                self.1.contains_key(&(cache.to_string(), name.to_string()))
            }
            _ => step.changes().iter().all(|change| self.0.contains_key(change.cache)),
        }
    }

    pub fn apply(&mut self, step: &ScriptStep) {
        match step {
            ScriptStep::Create(name) => _ = self.0.entry(name.to_string()).or_default(),
            ScriptStep::Drop(name) => {
                self.0.remove(*name);
                self.1.retain(|(cache, _), _| cache != name);
            }
            ScriptStep::CreateIndex(cache, (name, definition)) => {
                self.1.insert((cache.to_string(), name.to_string()), definition.to_string());
            }
            ScriptStep::DropIndex(cache, name) => {
                _ = self.1.remove(&(cache.to_string(), name.to_string()))
            }
            ScriptStep::Clear(name) => _ = self.0.insert(name.to_string(), Entries::new()),
            _ => {}
        }
        for KeyChange { cache, key, value } in step.changes() {
            let entries = self.0.get_mut(*cache).unwrap();
            match value {
                Some(value) => entries.insert(key.clone(), value.clone()),
                None => entries.remove(key),
            };
        }
    }

    /// Takes a step that must succeed.
    #[track_caller]
    pub fn run(&mut self, engine: &PageEngine, step: &ScriptStep) {
        step.run(engine).unwrap();
        self.apply(step);
    }

    #[track_caller]
    pub fn assert_is_in(&self, engine: &PageEngine) {
        engine.verify().unwrap();
        assert!(Self::of(engine).unwrap() == *self, "the region differs from its model");
    }
}
