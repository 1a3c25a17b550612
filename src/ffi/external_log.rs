//! The calls for a host that keeps the log itself.

use super::batch::{BATCHES, pagemem_batch};
use super::boundary;
use super::pointers::{self, Out};
use super::region::{REGIONS, pagemem_region};
use super::status::{PAGEMEM_BUFFER_TOO_SMALL, PAGEMEM_OK, pagemem_status};
use crate::api::Progress;

/// How much of one group's external log, which the host keeps, a region has applied. An index of zero
/// means none of it.
#[repr(C)]
pub struct pagemem_progress {
    pub group: u64,
    /// The index that the last batch carried. The host goes on with the entry after it.
    pub applied: u64,
    /// The index that the last checkpoint holds. The host may truncate its log up to and including this
    /// index.
    pub durable: u64,
    pub reserved: [u64; 3],
}

impl From<Progress> for pagemem_progress {
    fn from(Progress { group, applied, durable }: Progress) -> Self {
        Self { group, applied, durable, reserved: [0; _] }
    }
}

/// Says that the batch is entry `index` of the host's log for `group`, in place of any index that was
/// named before. The commit then sets the group's applied index, also if there are no writes, and a
/// checkpoint holds both the index and the writes, or neither. The commit is refused unless `index` is
/// above the applied index, and the region has `wal_mode=none` or no `path`.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_batch_set_applied(
    batch: *mut pagemem_batch,
    group: u64,
    index: u64,
) -> pagemem_status {
    boundary::run(|_| BATCHES.with_mut(batch, |batch| batch.set_applied(group, index)))
}

/// Gives the applied and the durable index of a group of the host's external log. Both are zero for an
/// unknown group.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_region_progress(
    region: *mut pagemem_region,
    group: u64,
    progress: *mut pagemem_progress,
) -> pagemem_status {
    boundary::run(|caller| {
        REGIONS.with(caller, region, |region| {
            // SAFETY: the header's rule for pointers.
            let out = unsafe { Out::new("progress", progress) }?;
            region.progress(group).map(|progress| out.set(progress.into()))
        })
    })
}

/// Gives the progress of every group that has an applied or a durable index, sorted by group, and sets
/// `*count`. If there are more than `max_count`, it sets only `*count`, and answers
/// `PAGEMEM_BUFFER_TOO_SMALL`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_region_list_groups(
    region: *mut pagemem_region,
    groups: *mut pagemem_progress,
    max_count: usize,
    count: *mut usize,
) -> pagemem_status {
    boundary::answer(|caller| {
        REGIONS.with(caller, region, |region| {
            let array = pointers::array("groups", groups, max_count)?;
            // SAFETY: the header's rule for pointers.
            let (count, all) = (unsafe { Out::new("count", count) }?, region.groups()?);
            count.set(all.len());
            if all.len() > max_count {
                return Ok(PAGEMEM_BUFFER_TOO_SMALL);
            }
            for (at, progress) in all.into_iter().enumerate() {
                // SAFETY: the header's rule for pointers, and `at` is below `max_count`.
                unsafe { array.add(at).write_unaligned(progress.into()) };
            }
            Ok(PAGEMEM_OK)
        })
    })
}

/// Sets a group's applied index back to zero, and leaves all entries as they are. A checkpoint that
/// holds any later write holds this change too.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_region_forget_group(
    region: *mut pagemem_region,
    group: u64,
) -> pagemem_status {
    boundary::run(|caller| REGIONS.with(caller, region, |region| region.forget_group(group)))
}
