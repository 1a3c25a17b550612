//! The report on one page, which may be damaged.

use super::offline_region::{OfflineRegion, PartitionPages};
use super::report::{Fact, Facts, Verdict, facts};
use crate::engine::page::recovery::validate_page;
use crate::engine::page::state::Meta;
use crate::error::Result;
use crate::memory::{Kind, Label, PageCopy};
use crate::rows::{self, DecodedPage, DecodedRow, Link, Listing, NO_PAGE};
use crate::tree::{self, DecodedItem, DecodedKey, DecodedNode, HashOrder, KeyOrder};

/// Gives `None` if there is no such page. A page that cannot be decoded is reported as bytes.
pub fn describe_page(
    offline: &OfflineRegion,
    (cache, partition, index): (u32, u16, u32),
    with_bytes: bool,
) -> Result<Option<Verdict>> {
    let part = offline.store.part(cache, partition).filter(|part| index < part.pages);
    let Some(part) = part else { return Ok(None) };
    let pages = offline.pages_of(part);
    let mut page = pages.read(index)?;
    let is_free = pages.summarize().free.contains(&index);
    let page_fault = pages.check(index, &mut page).err();
    let (body, body_fault) = match describe_body(pages, &mut page) {
        Ok(body) => (body, None),
        Err(fault) => (None, Some(fault)),
    };
    // A free page may hold anything.
    let fault = page_fault.or(body_fault).filter(|_| !is_free);
    let location = offline.store.location(part, index).ok().filter(|_| !pages.is_repaired(index));
    let facts = facts! {
        "file": location.as_ref().map(|(path, _)| Fact::text(path.display())),
        "offset": location.map(|(_, offset)| offset),
        "is_from_the_log": pages.is_repaired(index),
        "is_free": is_free,
        "fault": fault.as_ref().map(Fact::text),
        "kind": Kind::of(page.view()).map_or("unknown", name_of_kind),
    };
    let facts = facts.and(describe_header(&Label::read(page.bytes_mut())));
    let bytes = (with_bytes || body.is_none()).then(|| Fact::Dump(page.bytes_mut().to_vec()));
    let facts = facts.and(body.unwrap_or_default()).and(facts! { "bytes": bytes });
    Ok(Some(Verdict { facts, is_good: fault.is_none() }))
}

fn name_of_kind(kind: Kind) -> &'static str {
    match kind {
        Kind::Meta => "meta",
        Kind::Data => "data",
        Kind::Overflow => "fragment",
        Kind::ReuseTrunk => "trunk",
        Kind::HashNode => "hash node",
        Kind::KeyNode => "key node",
    }
}

fn describe_header(label: &Label) -> Facts {
    let (checkpoint, incarnation) = label.written_by();
    facts! {
        "layout": label.layout,
        "checksum_matches": label.has_right_checksum,
        "cache_id": label.owner.cache,
        "partition": label.owner.partition,
        "space": label.owner.space.0,
        "index": label.id.index(),
        "tag": label.id.tag(),
        "checkpoint": checkpoint,
        "opening": format!("{incarnation:08x}"),
    }
}

/// Gives `None` if the page's structure is not valid.
fn describe_body(pages: PartitionPages<'_>, page: &mut PageCopy) -> Result<Option<Facts>> {
    Ok(Some(match Kind::of(page.view()) {
        Some(Kind::Meta) => describe_meta(&pages.decode_meta(page)?),
        Some(kind) if validate_page(page.view()).is_ok() => match kind {
            Kind::HashNode => describe_node(&tree::decode_node::<HashOrder>(page.view())),
            Kind::KeyNode => describe_node(&tree::decode_node::<KeyOrder>(page.view())),
            _ => describe_row_page(rows::decode_page(kind, page.view())),
        },
        _ => return Ok(None),
    }))
}

fn optional_page(index: u32) -> Option<u32> {
    (index != NO_PAGE).then_some(index)
}

fn describe_meta(meta: &Meta) -> Facts {
    let list = |indexes: &[u32]| Fact::list(indexes.iter().copied().filter_map(optional_page));
    facts! {
        "root": meta.root,
        "entries": meta.entries,
        "root_of_deadlines": meta.expiry_index,
        "free_pages": meta.heap.reuse.free_pages,
        "first_trunk": optional_page(meta.heap.reuse.first_trunk),
        "being_filled": list(&meta.heap.filling),
        "first_in_buckets": list(&meta.heap.buckets.0),
    }
}

fn describe_node(node: &DecodedNode) -> Facts {
    facts! {
        "level": node.level,
        "first_child": node.first_child,
        "items": Fact::list(node.items.iter().map(describe_item)),
    }
}

fn describe_item(item: &DecodedItem) -> Facts {
    let (hash, key, is_truncated) = match &item.key {
        DecodedKey::Hash(hash) => (Some(format!("{hash:08x}")), None, false),
        DecodedKey::Bytes { bytes, is_truncated } => (None, Some(&bytes[..]), *is_truncated),
    };
    facts! {
        "hash": hash,
        "key": key,
        "key_is_cut": is_truncated.then_some(true),
        "value": item.value.as_deref(),
        "row_page": item.row.map(Link::index),
        "row_item": item.row.map(Link::item),
        "child": item.child,
    }
}

fn describe_row_page(page: DecodedPage) -> Facts {
    match page {
        DecodedPage::Data { used_bytes, list, previous_in_list, next_in_list, rows } => facts! {
            "used_bytes": used_bytes,
            "list": match list {
                Listing::None => "none".to_owned(),
                Listing::Bucket(bucket) => format!("bucket {bucket}"),
                Listing::Stripe(stripe) => format!("being filled by stripe {stripe}"),
            },
            "previous_in_list": optional_page(previous_in_list),
            "next_in_list": optional_page(next_in_list),
            "rows": Fact::list(rows.into_iter().map(|row| row.map(describe_row))),
        },
        DecodedPage::Overflow { next } => facts! { "next_fragment": optional_page(next) },
        DecodedPage::Trunk { next, free_pages } => facts! {
            "next_trunk": optional_page(next),
            "free_pages": Fact::list(free_pages),
        },
    }
}

fn describe_row(DecodedRow { item, head, whole_len, first_overflow_page }: DecodedRow) -> Facts {
    facts! {
        "item": item,
        "key": head.key(),
        "value": head.value(),
        "whole_len": whole_len,
        "first_fragment": optional_page(first_overflow_page),
        "deadline_ms": head.expiry.is_timed().then_some(head.expiry.deadline_ms),
    }
}
