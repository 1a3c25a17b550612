//! Money moves between accounts in two caches, and the total never changes.

use fastrand::Rng;

use super::*;
use crate::api::{Change, Transaction};
use crate::disk::sim::Fault;

const ACCOUNTS: u8 = 12;
const OPENING_BALANCE: u64 = 100;
const TOTAL: u64 = ACCOUNTS as u64 * OPENING_BALANCE;
const TELLERS: u64 = 3;

struct Bank {
    region: Region,
    /// An empty account has no entry.
    branches: [Cache; 2],
    /// How many transfers each teller has made.
    transfer_counts: Cache,
}

impl Bank {
    fn open(region: Region) -> Self {
        let branches = ORDERS.map(|order| cache_in(&region, order));
        let transfer_counts =
            region.cache("transfer counts", &Options::new().partitions(2)).unwrap();
        Self { region, branches, transfer_counts }
    }

    fn found(region: Region) -> Self {
        let bank = Self::open(region);
        bank.transact(|it| (0..ACCOUNTS).try_for_each(|key| bank.set(it, key, OPENING_BALANCE)))
            .and_then(|()| bank.region.sync())
            .unwrap();
        bank
    }

    fn branch(&self, account: u8) -> &Cache {
        &self.branches[usize::from(account % 2)]
    }

    fn balance(&self, transaction: &mut Transaction, account: u8) -> Result<u64> {
        transaction.get(self.branch(account), [account]).map(number)
    }

    /// The value's length follows the balance, so that entries move between leaves and rows.
    fn set(&self, transaction: &mut Transaction, account: u8, balance: u64) -> Result<()> {
        let value = balance.to_le_bytes().repeat(balance as usize % 7 * 25 + 1);
        match balance {
            0 => transaction.remove(self.branch(account), [account]),
            _ => transaction.put(self.branch(account), [account], value),
        }
    }

    fn transact<T>(&self, work: impl Fn(&mut Transaction) -> Result<T>) -> Result<T> {
        let mut transaction = self.region.transaction()?;
        loop {
            match work(&mut transaction) {
                Err(error) if error.kind() == ErrorKind::Deadlock => transaction.rollback()?,
                answer => return answer.and_then(|answer| transaction.commit().map(|()| answer)),
            }
        }
    }

    fn transfer(&self, teller: u64, rng: &mut Rng) -> Result<()> {
        let (from, to, most) = (rng.u8(..ACCOUNTS), rng.u8(..ACCOUNTS), rng.u64(1..150));
        self.transact(|transaction| {
            let balance = self.balance(transaction, from)?;
            let amount = balance.min(most);
            self.set(transaction, from, balance - amount)?;
            thread::yield_now();
            let balance = self.balance(transaction, to)?;
            self.set(transaction, to, balance + amount)?;
            let made = number(transaction.get(&self.transfer_counts, [teller as u8])?);
            transaction.put(&self.transfer_counts, [teller as u8], (made + 1).to_le_bytes())
        })
    }

    fn total(&self) -> u64 {
        self.transact(|it| (0..ACCOUNTS).map(|account| self.balance(it, account)).sum()).unwrap()
    }

    fn transfers_by(&self, teller: u64) -> u64 {
        number(self.transfer_counts.get([teller as u8]).unwrap())
    }
}

#[test]
fn under_threads_every_audit_finds_the_total() {
    const ROUNDS: u64 = 400;
    let on_disk = on_disk(&SimDisk::new(0), WalMode::LogOnly, CheckpointMode::Delta);
    for bank in [in_memory(PATIENT), on_disk].map(Bank::found) {
        on_threads(TELLERS, |teller| {
            let mut rng = Rng::with_seed(teller);
            for _ in 0..ROUNDS {
                bank.transfer(teller, &mut rng).unwrap();
                let account = rng.u8(..ACCOUNTS);
                // A plain write that changes an entry, but not its balance.
                let pad = |old: &[u8]| Change::Put([old, b" "].concat());
                match rng.u8(..8) {
                    0 => assert_eq!(bank.total(), TOTAL),
                    1 => bank
                        .branch(account)
                        .update([account], |old| old.map_or(Change::Keep, pad))
                        .unwrap(),
                    _ => {}
                }
            }
        });
        assert_eq!(bank.total(), TOTAL);
        assert!((0..TELLERS).all(|teller| bank.transfers_by(teller) == ROUNDS));
        bank.region.verify().unwrap();
    }
}

#[test]
fn under_threads_and_power_cuts_the_total_stays_and_no_durable_transfer_is_lost() {
    let modes = [WalMode::Fsync, WalMode::LogOnly, WalMode::None]
        .map(|wal_mode| [CheckpointMode::Delta, CheckpointMode::Physical].map(|it| (wal_mode, it)));
    for (seed, &(wal_mode, mode)) in (0..).zip(modes.as_flattened()) {
        let (mut disk, mut rng) = (SimDisk::new(seed), Rng::with_seed(seed));
        let mut bank = Bank::found(on_disk(&disk, wal_mode, mode));
        for cut in 0..25 {
            disk.inject(disk.operations() + rng.u64(..150), Fault::PowerCut);
            let bounds = on_threads(TELLERS, |teller| {
                let mut rng = Rng::with_seed((seed * 100 + cut) * TELLERS + teller);
                work_until_down(&bank, &disk, wal_mode, teller, &mut rng)
            });
            drop(bank);
            disk = disk.restart();
            bank = Bank::open(on_disk(&disk, wal_mode, mode));
            let case = format!("{wal_mode:?}, {mode:?}, cut {cut}");
            assert_eq!(bank.total(), TOTAL, "{case}");
            for (teller, (durable, begun)) in (0..).zip(bounds) {
                let kept = bank.transfers_by(teller);
                assert!((durable..=begun).contains(&kept), "{case}: {durable} {kept} {begun}");
            }
            bank.region.verify().unwrap();
        }
        assert!((0..TELLERS).any(|teller| bank.transfers_by(teller) > 0));
    }
}

/// Gives how many of the teller's transfers must survive, and how many may.
fn work_until_down(
    bank: &Bank,
    disk: &SimDisk,
    wal_mode: WalMode,
    teller: u64,
    rng: &mut Rng,
) -> (u64, u64) {
    let Ok(mut begun) = bank.transfer_counts.get([teller as u8]).map(number) else {
        return (0, u64::MAX);
    };
    let mut durable = begun;
    while !disk.is_down() {
        begun += 1;
        let syncs = rng.u8(..8) == 0;
        let outcome = bank.transfer(teller, rng);
        match outcome.and_then(|()| if syncs { bank.region.sync() } else { Ok(()) }) {
            _ if disk.is_down() => {}
            Ok(()) if syncs || wal_mode == WalMode::Fsync => durable = begun,
            outcome => outcome.unwrap(),
        }
    }
    (durable, begun)
}
