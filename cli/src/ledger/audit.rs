//! The audit's findings, in words.

use coopcache_control::text::{printable, size};
use coopcache_proto::NodeId;
use coopcache_proto::ledger::{self, Evidence, Suspicion, Terms};
use serde_json::json;

use super::Gathered;
use crate::Error;
use crate::context::Context;
use crate::show::count;

pub(super) fn run(context: &Context, all: &Gathered) -> Result<(), Error> {
    let found = ledger::audit(&all.book, &all.reports);
    let as_json = |Suspicion { members, evidence }: &Suspicion| {
        let mut finding = json!(evidence);
        let member = |id: &NodeId| json!({ "id": id.to_string(), "name": all.name(id) });
        finding["members"] = members.iter().map(member).collect();
        finding
    };
    let in_words = |Suspicion { members, evidence }: &Suspicion| {
        let who = Vec::from_iter(members.iter().map(|member| all.label(member))).join(", ");
        format!("{}\n  {}\n\n", printable(&who), printable(&explain(evidence)))
    };
    context.print(&json!({ "exports": all.reports.len(), "findings": Vec::from_iter(found.iter().map(as_json)) }), |_| {
        let verdict = if found.is_empty() { "Nobody stands out" } else { "These are reasons to ask and no proof, found" };
        let caveat = if all.reports.len() < ledger::LEAST_MEMBERS { format!(" Earnings are compared only among {} or more.", ledger::LEAST_MEMBERS) } else { String::new() };
        format!("{}{verdict} in the exports of {}.{caveat}", String::from_iter(found.iter().map(in_words)), count(all.reports.len() as u64, "member"))
    })
}

fn explain(evidence: &Evidence) -> String {
    let prices = |terms: &Terms| {
        let payer = terms.sponsor.as_deref().unwrap_or("the reader");
        let [beta, relay_share] = [terms.beta, terms.relay_share].map(|it| f64::from(it) / 1e6);
        format!("price {}, beta {beta}, relay share {relay_share}, paid by {payer}", terms.price)
    };
    match evidence {
        Evidence::Selfish { provided_bytes, times_usual, local_hits, usual_local_hits } => {
            let hits = local_hits.zip(*usual_local_hits).map(|(its, usual)| {
                format!(
                    "; its own cache serves {:.0}% of its clients' bytes, where {:.0}% is usual",
                    100.0 * its,
                    100.0 * usual
                )
            });
            format!(
                "is out of line with the split: it provided {}, {times_usual:.1} times the usual for its cache size{}",
                size(*provided_bytes),
                hits.unwrap_or_default()
            )
        }
        Evidence::FreeRider { received_bytes, given_bytes, usual_ratio } => format!(
            "takes without giving: it received {} and gave {}, where {usual_ratio:.2} bytes for each are usual",
            size(*received_bytes),
            size(*given_bytes)
        ),
        Evidence::DoesNotSign { given_bytes, signed_bytes, providers } => format!(
            "does not sign: by the word of {}, it took {} and signed for {}",
            count(*providers as u64, "provider"),
            size(*given_bytes),
            size(*signed_bytes)
        ),
        Evidence::Ring { bytes, sponsored, usual_flow_bytes } => format!(
            "trade in a ring: they signed each other {}, for which sponsors pay {sponsored}, where {} between two members is usual",
            size(*bytes),
            size(*usual_flow_bytes)
        ),
        Evidence::OtherTerms { period, bytes, theirs, usual } => format!(
            "signs on other terms: {} in {period} at {}, where most have {}",
            size(*bytes),
            prices(theirs),
            prices(usual)
        ),
    }
}
