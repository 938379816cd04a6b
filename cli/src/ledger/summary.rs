//! What one node has earned, owes and has saved.

use coopcache_control::text::size;
use coopcache_proto::NodeId;
use coopcache_proto::ledger::Totals;
use serde::Serialize;

use super::Gathered;
use crate::Error;
use crate::context::Context;
use crate::show::headed_table;

#[derive(Serialize)]
struct Summary<'a> {
    #[serde(flatten)]
    totals: Totals,
    members: Vec<WithMember<'a>>,
    periods: Vec<InPeriod>,
}

#[derive(Serialize)]
struct WithMember<'a> {
    id: String,
    name: &'a str,
    #[serde(flatten)]
    totals: Totals,
}

#[derive(Serialize)]
struct InPeriod {
    period: String,
    #[serde(flatten)]
    totals: Totals,
}

pub(super) fn run(context: &Context, node: NodeId, all: &Gathered) -> Result<(), Error> {
    let members = all.book.totals_by(node, |_, other| other).into_iter();
    let periods = all.book.totals_by(node, |account, _| account.period.clone()).into_iter();
    let summary = Summary {
        totals: all.book.totals(node),
        members: members
            .map(|(id, totals)| WithMember { id: id.to_string(), name: all.name(&id), totals })
            .collect(),
        periods: periods.map(|(period, totals)| InPeriod { period, totals }).collect(),
    };
    context.print(&summary, for_people)
}

fn for_people(Summary { totals, members, periods }: &Summary) -> String {
    if members.is_empty() {
        return "There are no receipts yet.".into();
    }
    let by = |heading: &str, rows: Vec<(String, Totals)>| {
        let row = |(label, it): (String, Totals)| {
            let [earned, owed, saved] = [it.earned, it.owed, it.saved].map(|sum| sum.to_string());
            let [provided, relayed, received] =
                [it.provided_bytes, it.relayed_bytes, it.received_bytes].map(size);
            [label, earned, owed, saved, provided, relayed, received]
        };
        let heading = [heading, "EARNED", "OWED", "SAVED", "PROVIDED", "RELAYED", "RECEIVED"];
        headed_table(heading, rows.into_iter().map(row))
    };
    let sponsored = if totals.sponsored > 0 {
        format!(" Sponsors pay {} for this node's reading.", totals.sponsored)
    } else {
        String::new()
    };
    let members = members.iter().map(|it| (format!("{:.8} {}", it.id, it.name), it.totals));
    let periods = periods.iter().map(|it| (it.period.clone(), it.totals));
    let Totals { earned, owed, saved, .. } = totals;
    format!(
        "Earned {earned}, owed {owed}, saved {saved}, in the units of ledger.price.{sponsored}\n\n{}\n\n{}",
        by("MEMBER", members.collect()),
        by("PERIOD", periods.collect()),
    )
}
