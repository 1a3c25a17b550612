//! The calls that list and read metrics.

use std::ffi::{c_char, c_void};

use super::boundary;
use super::cache::{CACHES, pagemem_cache};
use super::pointers::{self, Buffer, Out};
use super::region::{REGIONS, pagemem_region};
use super::status::{PAGEMEM_NOT_FOUND, PAGEMEM_OK, pagemem_status};
use crate::api::{Metric, Region, prometheus_text};

/// The description of a metric. Its strings last for as long as the process.
#[repr(C)]
pub struct pagemem_metric {
    /// The name ends with the metric's unit, if it has one.
    pub name: *const c_char,
    pub help: *const c_char,
    /// Whether the metric starts at zero when the region opens, and only grows.
    pub is_counter: bool,
    /// Whether each cache has the metric too, beside the region.
    pub is_of_caches: bool,
    pub reserved: [u64; 3],
}

/// Lists the metrics, by `index` from 0. After the last it answers `PAGEMEM_NOT_FOUND`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_metric_describe(
    index: usize,
    out: *mut pagemem_metric,
) -> pagemem_status {
    boundary::answer(|_| {
        // SAFETY: the header's rule for pointers.
        let out = unsafe { Out::new("out", out) }?;
        let Some(&metric) = Metric::ALL.get(index) else { return Ok(PAGEMEM_NOT_FOUND) };
        let [name, help] = metric.texts_with_nul().map(|text| text.as_ptr().cast());
        let (is_counter, is_of_caches) = (metric.is_counter(), metric.is_of_caches());
        out.set(pagemem_metric { name, help, is_counter, is_of_caches, reserved: [0; _] });
        Ok(PAGEMEM_OK)
    })
}

/// Reads one of the region's metrics, such as `pages_used`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_region_metric(
    region: *mut pagemem_region,
    name: *const c_char,
    out: *mut u64,
) -> pagemem_status {
    boundary::run(|caller| {
        REGIONS.with(caller, region, |region| {
            // SAFETY: the header's rule for pointers.
            let (name, out) = unsafe { (pointers::text("name", name)?, Out::new("out", out)?) };
            region.metric(name.parse()?).map(|figure| out.set(figure))
        })
    })
}

/// Reads one of the metrics that caches have, such as `hits`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_metric(
    cache: *mut pagemem_cache,
    name: *const c_char,
    out: *mut u64,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let (name, out) = unsafe { (pointers::text("name", name)?, Out::new("out", out)?) };
            cache.metric(name.parse()?).map(|figure| out.set(figure))
        })
    })
}

/// Writes every metric of `count` regions and of their caches in the text format of Prometheus, without
/// a NUL. `names` gives each region the value of its label `region`. It may be null for one region,
/// which then has no such label.
///
/// `*text_len` is set to the text's length. If that is over `capacity`, the call answers
/// `PAGEMEM_BUFFER_TOO_SMALL`. The next text may be a little longer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_metrics_to_prometheus(
    regions: *const *mut pagemem_region,
    names: *const *const c_char,
    count: usize,
    buffer: *mut c_void,
    capacity: usize,
    text_len: *mut usize,
) -> pagemem_status {
    boundary::answer(|caller| {
        let regions = pointers::array("regions", regions, count)?;
        let has_names = count > 1 || !names.is_null();
        let names = has_names.then(|| pointers::array("names", names, count)).transpose()?;
        let buffer = Buffer::new(buffer, capacity)?;
        // SAFETY: the header's rule for pointers.
        let text_len = unsafe { Out::new("text_len", text_len) }?;
        let mut all = Vec::new();
        for at in 0..count {
            // SAFETY: both arrays have `count` items, and each name is a C string.
            let (region, name) = unsafe {
                let name = names.map(|it| pointers::text("names", it.add(at).read_unaligned()));
                (regions.add(at).read_unaligned(), name.transpose()?)
            };
            all.push((name, REGIONS.with(caller, region, Region::metrics)?));
        }
        let text = prometheus_text(&Vec::from_iter(all.iter().map(|it| (it.0, &it.1[..]))));
        // SAFETY: the names, which it may overlap, are not used any more.
        Ok(unsafe { buffer.answer_with(text.as_bytes(), text_len) })
    })
}
