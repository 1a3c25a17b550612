//! Reads and writes under locks that are held to the end.

use std::sync::Barrier;

use pagemem::ErrorKind::{Deadlock, UniqueViolation};
use pagemem::{Result, Transaction};

use crate::setup::{Setup, assert_fails, number, people, person, plain, text};
use crate::support::{ORDERS, on_threads, rng, scaled};

on_every_engine!(
    writes_show_at_the_commit_and_never_after_a_rollback,
    a_refused_commit_can_be_mended,
    of_two_that_wait_for_each_other_one_gives_way,
    transfers_keep_the_total,
);

fn writes_show_at_the_commit_and_never_after_a_rollback(setup: Setup) {
    let mut site = setup.open();
    let (waiting, running) = (plain(&site, "waiting"), plain(&site, "running"));
    waiting.put("job", "resize").unwrap();
    let mut transaction = site.transaction().unwrap();
    for end in [Transaction::rollback, Transaction::commit] {
        let job = transaction.get(&waiting, "job").unwrap().unwrap();
        transaction.remove(&waiting, "job").unwrap();
        transaction.put(&running, "job", &job).unwrap();
        assert_eq!(transaction.get(&running, "job").unwrap(), Some(job));
        assert_eq!([text(&waiting, "job"), text(&running, "job")], [Some("resize".into()), None]);
        end(&mut transaction).unwrap();
    }
    site.reopen();
    let jobs = ["waiting", "running"].map(|name| text(&plain(&site, name), "job"));
    assert_eq!(jobs, [None, Some("resize".into())]);
}

fn a_refused_commit_can_be_mended(setup: Setup) {
    let site = setup.open();
    let (people, mut transaction) = (people(&site), site.transaction().unwrap());
    people.put("1", person("Ada", 36)).unwrap();
    transaction.put(&people, "2", person("Ada", 37)).unwrap();
    assert_fails(transaction.commit(), UniqueViolation, "by_name");
    assert_eq!(people.get("2").unwrap(), None);
    transaction.remove(&people, "1").and_then(|()| transaction.commit()).unwrap();
    assert_eq!(
        [people.get("1").unwrap(), people.get("2").unwrap()],
        [None, Some(person("Ada", 37))]
    );
    site.verify().unwrap();
}

fn of_two_that_wait_for_each_other_one_gives_way(setup: Setup) {
    let (site, both_hold) = (setup.open(), Barrier::new(2));
    let cache = plain(&site, "pair");
    let outcomes = on_threads(2, |thread| {
        let (mut transaction, mine) = (site.transaction().unwrap(), thread as u8);
        transaction.put(&cache, [mine], [mine]).unwrap();
        both_hold.wait();
        let outcome = transaction.put(&cache, [1 - mine], [mine]);
        outcome.and_then(|()| transaction.commit()).map_err(|error| error.kind())
    });
    let winner = outcomes.iter().position(Result::is_ok).unwrap();
    assert_eq!(outcomes[1 - winner], Err(Deadlock));
    assert!((0..2).all(|key| cache.get([key]).unwrap().unwrap() == [winner as u8]));
}

fn transfers_keep_the_total(setup: Setup) {
    const ACCOUNTS: u8 = 6;
    let site = setup.open();
    let banks = ORDERS.map(|order| site.cache_in(order));
    let bank = |account: u8| &banks[usize::from(account % 2)];
    let balance = |transaction: &mut Transaction, account| -> Result<i64> {
        Ok(number(transaction.get(bank(account), [account])?.as_deref()))
    };
    let nets = on_threads(3, |thread| {
        let (mut transaction, mut rng) = (site.transaction().unwrap(), rng(thread as u64));
        let mut net = [0; ACCOUNTS as usize];
        for round in 0..scaled(300) {
            let moves = [(rng.u8(..ACCOUNTS), -7), (rng.u8(..ACCOUNTS), 7)];
            let mut transfer = || -> Result<()> {
                for (account, amount) in moves {
                    let new = balance(&mut transaction, account)? + amount;
                    transaction.put(bank(account), [account], new.to_le_bytes())?;
                }
                if round % 10 == 0 {
                    let all = (0..ACCOUNTS).map(|account| balance(&mut transaction, account));
                    assert_eq!(all.sum::<Result<i64>>()?, 0);
                }
                transaction.commit()
            };
            match transfer() {
                Ok(()) => moves.iter().for_each(|&(it, amount)| net[usize::from(it)] += amount),
                Err(error) => assert_eq!(error.kind(), Deadlock, "{error}"),
            }
            transaction.rollback().unwrap();
        }
        net
    });
    assert!(nets.iter().flatten().any(|&amount| amount != 0));
    for account in 0..ACCOUNTS {
        let expected: i64 = nets.iter().map(|net| net[usize::from(account)]).sum();
        assert_eq!(number(bank(account).get([account]).unwrap().as_deref()), expected);
    }
    site.verify().unwrap();
}
