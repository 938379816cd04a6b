use tempfile::TempDir;

use super::*;
use crate::store::StateDir;

fn ledger(dir: &TempDir) -> Ledger {
    let state_db = StateDb::open(StateDir::open(dir.path()).unwrap().into());
    Ledger::open(
        &Config::default(),
        state_db.identity(),
        state_db.into(),
        mpsc::unbounded_channel().0,
    )
}

/// Has a new reader sign for `provider` in a period, and returns whether that was taken.
fn sign_in(period: &str, provider: &Ledger) -> bool {
    let reader = Identity::from_secret(&coopcache_control::random());
    let account = Account {
        reader: reader.id(),
        ledger: [0; 8],
        period: period.into(),
        provider: provider.identity.id(),
        relays: Vec::new(),
        terms: Config::default().terms(),
    };
    let receipt = Book::default().next(&reader, account, 1000).unwrap();
    provider.accept(reader.id(), vec![receipt.signed().clone()]).is_ok()
}

#[test]
fn only_what_is_settled_and_past_is_pruned() {
    let dir = TempDir::new().unwrap();
    let (provider, mut settled) = (ledger(&dir), Settled::default());
    assert!(
        sign_in("2020-01", &provider) && sign_in(&provider.period(&Book::default()), &provider)
    );
    settled.settle(&provider.accounts.lock().book);
    assert!(sign_in("2020-01", &provider));
    assert_eq!(provider.prune(&settled), 1);
    drop(provider);
    assert_eq!(ledger(&dir).totals().provided_bytes, 2000);
}

#[test]
fn a_full_ledger_gives_up_only_what_is_over_a_year_away() {
    let dir = TempDir::new().unwrap();
    let provider = Ledger { max_accounts: 4, ..ledger(&dir) };
    let present = provider.period(&Book::default());
    for period in ["2020-01", "9999-12", &present, &present, &present, &present] {
        assert!(sign_in(period, &provider));
    }
    assert!(provider.is_nearly_full() && !sign_in(&present, &provider));
    assert_eq!(provider.totals().provided_bytes, 4000);
}

#[test]
fn what_a_reader_signed_before_it_caught_up_comes_on_top() {
    let dirs = [(); 2].map(|()| TempDir::new().unwrap());
    let provider = ledger(&dirs[0]);
    let read = |reader: &Ledger, bytes| {
        let provider = provider.identity.id();
        reader.received(
            Provision {
                provider,
                relays: Vec::new(),
                is_asked_for: true,
                gives_receipts_back: true,
            },
            bytes,
        );
        reader.sign();
    };
    let deliver = |reader: &Ledger| {
        reader.catch_up(provider.held_for(reader.identity.id(), 0));
        let all = reader.accounts.lock().book.entries().map(|it| it.signed().clone()).collect();
        provider.accept(reader.identity.id(), all).unwrap();
        assert_eq!(reader.totals().received_bytes, provider.totals().provided_bytes);
    };
    let files = ["state.redb", "state.copy.redb"].map(|name| dirs[1].path().join(name));
    read(&ledger(&dirs[1]), 100);
    let backup = std::fs::read(&files[0]).unwrap();
    // The new bytes may be fewer than those that the backup lacks, or more.
    for (bytes, total) in [(1000, 1100), (10, 1110), (5000, 6110)] {
        files.iter().for_each(|file| std::fs::write(file, &backup).unwrap());
        let reader = ledger(&dirs[1]);
        read(&reader, bytes);
        deliver(&reader);
        assert_eq!(provider.totals().provided_bytes, total);
    }
}
