//! A firewall decision diagram (Gouda and Liu). It turns a list in which the first match decides
//! into denials that do not overlap, so that a router may hold any few of them.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::{Denial, Rule};
use crate::wire::{FIELDS, Interval, Pattern};

/// The limit holds for all of a node's addresses together.
pub(super) const MAX_DENIALS: usize = 16_384;
/// A diagram can grow with the fourth power of its rules.
const MAX_COMPARISONS: usize = 600_000_000;
const COMPARISONS_IN_A_BRANCH: usize = 500;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the rules cross each other so often that they come to more than {MAX_DENIALS} plain denials; use fewer rules or addresses"
)]
pub struct TooIntricate;

#[derive(PartialEq)]
enum Diagram {
    Accept,
    Deny,
    /// A branch on one field. No two spans in a row lead to equal diagrams.
    Choice(Vec<(Interval, Diagram)>),
}

/// Compiles rules into denials. A packet that no rule matches is accepted.
pub fn denials(rules: &[Rule], addresses: &[IpAddr]) -> Result<Vec<Denial>, TooIntricate> {
    let mut all = Vec::new();
    for &to in BTreeSet::from_iter(addresses) {
        let with_verdict = |rule: &Rule| {
            let denies = rule.denies;
            rule.patterns(to).into_iter().map(move |pattern| (pattern, denies))
        };
        let rules = Vec::from_iter(rules.iter().flat_map(with_verdict));
        let mut builder = Builder { everything: Pattern::everything(to), spent: 0 };
        let diagram = builder.build(&Vec::from_iter(&rules), 0)?;
        diagram.walk(builder.everything, 0, &mut |pattern| all.push(Denial { to, pattern }));
    }
    if all.len() <= MAX_DENIALS { Ok(all) } else { Err(TooIntricate) }
}

struct Builder {
    everything: Pattern,
    spent: usize,
}

impl Builder {
    /// `rules` are those that match in the fields before `field`.
    fn build(&mut self, rules: &[&(Pattern, bool)], field: usize) -> Result<Diagram, TooIntricate> {
        let takes_the_rest = |pattern: &Pattern| pattern.0[field..] == self.everything.0[field..];
        let reachable = rules.iter().position(|it| takes_the_rest(&it.0));
        let rules = &rules[..reachable.map_or(rules.len(), |last| last + 1)];
        if rules.iter().all(|(_, denies)| !denies) {
            return Ok(Diagram::Accept);
        } else if reachable.is_some() && rules.iter().all(|(_, denies)| *denies) {
            return Ok(Diagram::Deny);
        }
        let spans = rules.iter().map(|it| it.0.0[field]);
        let edges = spans.flat_map(|(low, high)| [low.checked_sub(1), Some(high)]);
        let ends = BTreeSet::from_iter(edges.flatten().chain([self.everything.0[field].1]));
        let (mut choice, mut start) = (Vec::<(Interval, Diagram)>::new(), 0);
        for end in ends {
            self.spent += rules.len() + COMPARISONS_IN_A_BRANCH;
            if self.spent > MAX_COMPARISONS {
                return Err(TooIntricate);
            }
            let covers =
                |it: &&&(Pattern, bool)| it.0.0[field].0 <= start && end <= it.0.0[field].1;
            let below =
                self.build(&Vec::from_iter(rules.iter().filter(covers).copied()), field + 1)?;
            match choice.last_mut() {
                Some((span, last)) if *last == below => span.1 = end,
                _ => choice.push(((start, end), below)),
            }
            start = end.saturating_add(1);
        }
        Ok(match &choice[..] {
            [(_, Diagram::Accept)] => Diagram::Accept,
            [(_, Diagram::Deny)] => Diagram::Deny,
            _ => Diagram::Choice(choice),
        })
    }
}

impl Diagram {
    fn walk(&self, mut path: Pattern, field: usize, denied: &mut impl FnMut(Pattern)) {
        match self {
            Self::Accept => {}
            Self::Deny => denied(path),
            Self::Choice(choice) => {
                debug_assert!(field < FIELDS);
                for (span, below) in choice {
                    path.0[field] = *span;
                    below.walk(path, field + 1, denied);
                }
            }
        }
    }
}
