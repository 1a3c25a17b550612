//! Gets, cursors and walks over indexes. Nothing here changes a page.

mod buffers;
mod bulk;
mod cursor;
mod get;
mod index;

pub use buffers::{copy_value, read_growing};
pub use bulk::{GROUP, descend, get_many};
pub use cursor::{Cursor, PageScan};
pub use get::{
    copy_stored, copy_with_expiry, current_expiry, get, peek, read_locked, read_stored, ttl_left,
    with_root,
};
pub use index::{
    IndexWalk, LEAF_BUDGET, check_unique, index_root, index_walk_opener, key_in_index_entry,
    stored_row, tree_names,
};
