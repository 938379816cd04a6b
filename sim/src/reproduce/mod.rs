//! `coopsim reproduce`: the papers' claims, each beside what the shipped core does.

mod availability;
mod benefit;
mod choice;
mod community;
mod energy;
mod finders;
mod firewall;
mod index;
mod lab;
mod presence;
mod region;
mod replication;
mod selfishness;
mod split;

use std::fmt;
use std::path::Path;

pub(crate) use choice::compare;
use clap::ValueEnum;
use coopcache_control::text::word;
use serde::Serialize;
use serde_json::Value;

use crate::args::Group;
use crate::plot::Chart;
use crate::{Error, Report, progress};

#[derive(Serialize)]
struct Claim {
    group: Group,
    claim: String,
    /// A number where the claim is one figure, and else words.
    paper: Value,
    measured: Value,
    holds: bool,
}

/// What the experiments are given, and where they write down what they find.
struct Notebook<'a> {
    group: Group,
    data: &'a Path,
    seed: u64,
    claims: Claims,
    charts: Vec<Chart>,
}

#[derive(Serialize)]
struct Claims(Vec<Claim>);

pub(crate) fn reproduce(only: Option<Group>, data: &Path, seed: u64) -> Result<Report, Error> {
    let (claims, charts) = (Claims(Vec::new()), Vec::new());
    let mut notes = Notebook { group: Group::Split, data, seed, claims, charts };
    for &group in Group::value_variants().iter().filter(|&&it| only.is_none_or(|only| it == only)) {
        notes.group = group;
        progress::begin(&group.to_string());
        match group {
            Group::Split => split::run(&mut notes),
            Group::Benefit => benefit::run(&mut notes)?,
            Group::Availability => availability::run(&mut notes),
            Group::Selfishness => selfishness::run(&mut notes),
            Group::Community => community::run(&mut notes)?,
            Group::Presence => presence::run(&mut notes),
            Group::Energy => energy::run(&mut notes),
            Group::Index => index::run(&mut notes)?,
            Group::Region => region::run(&mut notes),
            Group::Replication => replication::run(&mut notes)?,
            Group::Firewall => firewall::run(&mut notes),
        }
    }
    Ok(Report::new(&notes.claims, notes.charts))
}

impl Notebook<'_> {
    fn claim(
        &mut self,
        claim: &str,
        paper: impl Into<Value>,
        measured: impl Into<Value>,
        holds: bool,
    ) {
        let (group, claim) = (self.group, claim.into());
        self.claims.0.push(Claim {
            group,
            claim,
            paper: paper.into(),
            measured: measured.into(),
            holds,
        });
    }

    /// A figure that holds if it is within the share `tolerance` of the paper's.
    fn figure(&mut self, claim: &str, paper: f64, measured: f64, tolerance: f64) {
        let holds = (measured - paper).abs() <= tolerance * paper;
        self.claim(claim, rounded(paper), rounded(measured), holds);
    }

    /// A claim that these values rise in this order.
    fn order(&mut self, claim: &str, values: &[(&str, f64)]) {
        let names = Vec::from_iter(values.iter().map(|(name, _)| *name));
        let measured = values.iter().map(|(name, value)| format!("{name}: {}", rounded(*value)));
        let holds = values.is_sorted_by(|a, b| a.1 < b.1);
        self.claim(claim, names.join(" < "), Vec::from_iter(measured).join(", "), holds);
    }
}

fn rounded(figure: f64) -> f64 {
    (figure * 1e4).round() / 1e4
}

fn listed(figures: impl IntoIterator<Item = f64>) -> String {
    Vec::from_iter(figures.into_iter().map(|figure| rounded(figure).to_string())).join(", ")
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&word(self))
    }
}

impl fmt::Display for Claims {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plain = |value: &Value| value.as_str().map_or(value.to_string(), str::to_owned);
        for claims in self.0.chunk_by(|a, b| a.group == b.group) {
            let holding = claims.iter().filter(|claim| claim.holds).count();
            writeln!(f, "{}: {holding} of {} claims hold", claims[0].group, claims.len())?;
            for Claim { claim, paper, measured, holds, .. } in claims {
                writeln!(f, "  {:13}  {claim}", if *holds { "holds" } else { "DOES NOT HOLD" })?;
                writeln!(f, "{:17}paper: {}; measured: {}", "", plain(paper), plain(measured))?;
            }
        }
        Ok(())
    }
}
