//! Receipts for a spreadsheet: one row for each payee of each.

use coopcache_control::text::printable;

use super::Gathered;

/// The byte-order mark makes Excel read UTF-8.
const HEADING: &str =
    "\u{feff}period,reader_id,reader_name,payee_id,payee_name,role,sponsor,bytes,amount\r\n";

/// A spreadsheet would run a cell that starts with one of these signs, quoted or not.
fn text(value: &str) -> String {
    let signs = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    let guard = if value.trim_start().starts_with(signs) { "'" } else { "" };
    // Where `;` is the separator, the quotes here open no cell, so a formula could follow one.
    format!("\"{guard}{}\"", printable(value).replace('"', "\"\"").replace(';', ";'"))
}

pub(super) fn table(all: &Gathered) -> String {
    let mut table = HEADING.to_owned();
    for receipt in all.book.receipts() {
        let (account, bytes) = (&receipt.account, receipt.bytes);
        let (period, reader) = (&account.period, account.reader);
        let reader_name = text(all.name(&reader));
        let sponsor = text(account.terms.sponsor.as_deref().unwrap_or_default());
        for (payee, amount) in account.shares(bytes) {
            let payee_name = text(all.name(&payee));
            let role = if payee == account.provider { "provider" } else { "relay" };
            table += &format!(
                "{period},{reader},{reader_name},{payee},{payee_name},{role},{sponsor},{bytes},{amount}\r\n"
            );
        }
    }
    table
}
