//! Two caches that change together through a batch, and a scan by prefix.

use pagemem::{KeyRange, Options, Order, Region};

fn main() -> pagemem::Result<()> {
    // With .path("orders-data") the same program would keep its entries on disk.
    let region = Region::open(&Options::new().max_size(64 << 20))?;
    let orders = region.cache("orders", &Options::new().order(Order::Key))?;
    let counts = region.cache("counts", &Options::new())?;

    let mut batch = region.batch()?;
    batch.put(&orders, "ada/0001", "tea")?;
    batch.put(&orders, "ada/0002", "lamp")?;
    batch.put(&counts, "ada", "2")?;
    batch.commit()?;

    let count = counts.get("ada")?.unwrap_or("no".into());
    println!("ada has {} orders, the latest first:", count.escape_ascii());
    let mut cursor = orders.scan(KeyRange::prefix("ada/").reverse())?;
    while let Some((key, item)) = cursor.next_entry()? {
        println!("  {} {}", key.escape_ascii(), item.escape_ascii());
    }
    println!("bob: {}", orders.get("bob/0001")?.unwrap_or("no order".into()).escape_ascii());

    region.close()
}
