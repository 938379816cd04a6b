//! A modelled uplink, as the testbed and the simulator take it from their command lines.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

const USUAL_QUEUE: Duration = Duration::from_secs(1);
const LONGEST_TIME: Duration = Duration::from_hours(24 * 365);

/// The same in both directions.
#[derive(Clone, Debug, PartialEq)]
pub struct LineModel {
    pub bits_per_second: u64,
    /// With an empty queue.
    pub round_trip: Duration,
    /// The share of packets that are lost at random.
    pub loss: f64,
    /// A packet that would have to wait longer than this is dropped.
    pub queue: Duration,
    /// When it drops everything in silence, counted from the start of the run.
    pub outages: Vec<Range<Duration>>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadLineModel {
    #[error("write RATE,RTT or RATE,RTT,LOSS, such as 1Mbit,600ms or 4Mbit,600ms,1%")]
    Shape,
    #[error("{0:?} is not a rate in bits from 1kbit to 100Gbit, such as 256kbit or 2Mbit")]
    Rate(String),
    #[error("{0:?} is not a time such as 600ms or 2s")]
    Time(String),
    #[error("{0:?} is not a loss below 100%, such as 1% or 0.01")]
    Loss(String),
    #[error("write START,LENGTH, such as 10s,45s")]
    Outage,
    #[error("write NODE=RATE,RTT[,LOSS], such as 2=20Mbit,30ms")]
    Node,
    #[error("--uplink-of names node {node}, but the nodes are numbered from 0 to {last}")]
    NoSuchNode { node: usize, last: usize },
}

impl LineModel {
    pub fn new(bits_per_second: u64, round_trip: Duration) -> Self {
        Self { bits_per_second, round_trip, loss: 0.0, queue: USUAL_QUEUE, outages: Vec::new() }
    }

    pub fn bytes_per_second(&self) -> f64 {
        self.bits_per_second as f64 / 8.0
    }

    pub fn is_out_at(&self, since_start: Duration) -> bool {
        self.outages.iter().any(|outage| outage.contains(&since_start))
    }
}

impl FromStr for LineModel {
    type Err = BadLineModel;

    fn from_str(text: &str) -> Result<Self, BadLineModel> {
        let (rate, round_trip, loss) = match Vec::from_iter(text.split(',').map(str::trim))[..] {
            [rate, round_trip] => (rate, round_trip, "0"),
            [rate, round_trip, loss] => (rate, round_trip, loss),
            _ => return Err(BadLineModel::Shape),
        };
        let line = Self::new(parse_rate(rate)?, parse_time(round_trip)?);
        Ok(Self { loss: parse_loss(loss)?, ..line })
    }
}

impl fmt::Display for LineModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = crate::text::bit_rate(self.bits_per_second);
        write!(f, "{rate}, {} ms", self.round_trip.as_millis())?;
        if self.loss > 0.0 {
            write!(f, ", {}% loss", (self.loss * 1e6).round() / 1e4)?;
        }
        let dead = |outage: &Range<Duration>| (outage.end - outage.start).as_millis() as f64 / 1e3;
        self.outages.iter().try_for_each(|outage| write!(f, ", dead for {} s", dead(outage)))
    }
}

/// The unit must say bits: `1MB` is too easily meant as either.
fn parse_rate(text: &str) -> Result<u64, BadLineModel> {
    let lower = text.to_lowercase();
    let number = ["bit/s", "bits/s", "bit", "bps"].iter().find_map(|unit| lower.strip_suffix(unit));
    let bits = number.filter(|_| !text.ends_with("Bps")).and_then(crate::settings::values::size);
    bits.filter(|bits| (1000..=100_000_000_000).contains(bits))
        .ok_or_else(|| BadLineModel::Rate(text.into()))
}

fn parse_time(text: &str) -> Result<Duration, BadLineModel> {
    let time = humantime::parse_duration(text.trim()).ok();
    time.filter(|time| *time <= LONGEST_TIME).ok_or_else(|| BadLineModel::Time(text.into()))
}

fn parse_loss(text: &str) -> Result<f64, BadLineModel> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let loss = number.trim().parse().ok().map(|number: f64| number / whole);
    loss.filter(|loss| (0.0..1.0).contains(loss)).ok_or_else(|| BadLineModel::Loss(text.into()))
}

fn parse_outage(text: &str) -> Result<Range<Duration>, BadLineModel> {
    let (start, length) = text.split_once(',').ok_or(BadLineModel::Outage)?;
    let start = parse_time(start)?;
    Ok(start..start + parse_time(length)?)
}

fn parse_own_line(text: &str) -> Result<(usize, LineModel), BadLineModel> {
    let (node, line) = text.split_once('=').ok_or(BadLineModel::Node)?;
    Ok((node.trim().parse().or(Err(BadLineModel::Node))?, line.parse()?))
}

/// Some lines, and the one that each node is behind.
#[derive(Clone, Debug, PartialEq)]
pub struct Lines {
    pub models: Vec<LineModel>,
    pub of_node: Vec<usize>,
}

impl Lines {
    pub fn shared(line: LineModel, nodes: usize) -> Self {
        Self { models: vec![line], of_node: vec![0; nodes] }
    }

    /// One for each node, in order.
    pub fn separate(models: Vec<LineModel>) -> Self {
        Self { of_node: (0..models.len()).collect(), models }
    }

    /// Takes a node off its line, and gives it one to itself.
    #[must_use]
    pub fn with_own(mut self, node: usize, line: LineModel) -> Self {
        self.of_node[node] = self.models.len();
        self.models.push(line);
        self
    }
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct LineFlags {
    /// One line that all nodes share, such as 1Mbit,600ms or 4Mbit,600ms,1%
    #[arg(long, value_name = "RATE,RTT[,LOSS]")]
    pub uplink: Option<LineModel>,
    /// Gives each node such a line to itself
    #[arg(long, requires = "uplink")]
    uplink_each: bool,
    /// Gives one node another line, to itself; repeat for more
    #[arg(long, requires = "uplink", value_name = "NODE=RATE,RTT[,LOSS]", value_parser = parse_own_line)]
    uplink_of: Vec<(usize, LineModel)>,
    /// How long a packet may wait for a line before it is dropped [default: 1s]
    #[arg(long, requires = "uplink", value_name = "TIME", value_parser = parse_time)]
    uplink_queue: Option<Duration>,
    /// The lines of --uplink drop everything for a while, such as 10s,45s; repeat for more
    #[arg(long, requires = "uplink", value_name = "START,LENGTH", value_parser = parse_outage)]
    outage: Vec<Range<Duration>>,
}

impl LineFlags {
    /// `None` without `--uplink`.
    pub fn lines(&self, nodes: usize) -> Result<Option<Lines>, BadLineModel> {
        let Some(line) = self.uplink.clone() else { return Ok(None) };
        let queue = self.uplink_queue.unwrap_or(USUAL_QUEUE);
        let line = LineModel { queue, outages: self.outage.clone(), ..line };
        let mut lines = match self.uplink_each {
            true => Lines::separate(vec![line; nodes]),
            false => Lines::shared(line, nodes),
        };
        for (node, own) in self.uplink_of.iter().cloned() {
            if node >= nodes {
                return Err(BadLineModel::NoSuchNode { node, last: nodes.saturating_sub(1) });
            }
            lines = lines.with_own(node, LineModel { queue, ..own });
        }
        Ok(Some(lines))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_read_as_people_write_it() {
        for text in
            ["4Mbit,600ms,1%", "4 Mbit/s, 600 ms, 1 %", "4000kbit,0.6s,0.01", "4Mbps,600ms,1%"]
        {
            let line: LineModel = text.parse().unwrap();
            assert_eq!(line.to_string(), "4 Mbit/s, 600 ms, 1% loss", "{text}");
        }
        assert_eq!("256kbit,0s".parse(), Ok(LineModel::new(256_000, Duration::ZERO)));
    }

    #[test]
    fn what_could_mean_two_things_is_refused() {
        let problem = |text: &str| text.parse::<LineModel>().unwrap_err();
        assert_eq!(problem("1MB,600ms"), BadLineModel::Rate("1MB".into()));
        assert_eq!(problem("1MBps,600ms"), BadLineModel::Rate("1MBps".into()));
        assert_eq!(problem("0bit,600ms"), BadLineModel::Rate("0bit".into()));
        assert_eq!(problem("1Mbit,600"), BadLineModel::Time("600".into()));
        assert_eq!(problem("1Mbit,600ms,1"), BadLineModel::Loss("1".into()));
        assert_eq!(problem("1Mbit"), BadLineModel::Shape);
    }
}
