//! The files that people give the simulator.

mod access_log;

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Once;

use coopcache_control::files::decode_lossily;
use coopcache_control::table::{self, BadLine, Decimals};
use unicode_normalization::UnicodeNormalization;

use crate::Error;

const MAX_TEXT: u64 = 2 << 30;
/// A tebibyte: no request is larger, and the bytes of all fit into 64 bits.
const MAX_BYTES: u64 = 1 << 40;
const MAX_SECONDS: f64 = 1e13;

/// Numbers for names, in the order in which they first appear.
#[derive(Default)]
pub(crate) struct Names(HashMap<String, usize>);

impl Names {
    fn number(&mut self, field: &str, what: &str) -> Result<usize, String> {
        // A spreadsheet leaves these where a formula has failed.
        if field.is_empty() || field.starts_with('#') {
            return Err(format!("{field:?} is not the name of {what}"));
        }
        let (name, next) =
            (table::whole(field).map_or(field.into(), |it| it.to_string()), self.len());
        Ok(*self.0.entry(name).or_insert(next))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Warns, once, of two names here or in `others` that differ only in case, spacing, Unicode form
    /// or a closing mark. Ids made by a program may, so they stay apart.
    pub(crate) fn warn_of_look_alikes(&self, others: &Self) {
        static WARNED: Once = Once::new();
        let (names, mut seen) =
            (BTreeSet::from_iter(self.0.keys().chain(others.0.keys())), HashMap::new());
        let alike = |name: &'_ String| {
            let folded = name.nfkc().filter(|it| !it.is_whitespace() && !it.is_control());
            let folded = String::from_iter(folded).trim_end_matches(['.', ',', ';']).to_lowercase();
            Some(format!("{:?} and {name:?}", seen.insert(folded, name.clone())?))
        };
        if let Some(pair) = names.into_iter().find_map(alike) {
            WARNED.call_once(|| {
                eprintln!("{pair} are taken for two nodes. If they are one, spell them alike.")
            });
        }
    }

    /// For each of these names, the number that `others` give it.
    pub(crate) fn among(&self, others: &Self) -> Vec<Option<usize>> {
        let mut numbers = vec![None; self.len()];
        self.0.iter().for_each(|(name, &own)| numbers[own] = others.0.get(name).copied());
        numbers
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub seconds: f64,
    pub client: usize,
    pub object: u32,
}

#[derive(Default)]
pub(crate) struct Trace {
    /// The requests, in the order of their times.
    pub requests: Vec<Request>,
    pub clients: Names,
    /// Each object's size: the largest that any request for it had.
    pub sizes: Vec<u64>,
    /// The bytes of a log's tunnels, uploads and errors, which are not among the requests.
    pub uncacheable: u64,
    objects: Names,
}

impl Trace {
    /// Reads a table of requests, or an access log.
    pub(crate) fn read(path: &Path) -> Result<Self, Error> {
        parse(path, Self::from_text).inspect(|it| it.clients.warn_of_look_alikes(&it.clients))
    }

    fn from_text(text: &str) -> Result<Self, BadLine> {
        let mut trace = Self::default();
        if access_log::is_one(text) {
            access_log::read(text, &mut trace)?;
        } else {
            let columns = ["time_s", "client", "object", "bytes"];
            with_times(text, columns, |times, [time, client, object, bytes]| {
                trace.add(seconds(times, time)?, client, object, size(bytes)?)
            })?;
        }
        trace.requests.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        Ok(trace)
    }

    fn add(&mut self, seconds: f64, client: &str, object: &str, bytes: u64) -> Result<(), String> {
        let client = self.clients.number(client, "a client")?;
        let object = self.objects.number(object, "an object")?;
        self.sizes.resize(self.objects.len(), 1);
        self.sizes[object] = self.sizes[object].max(bytes);
        self.requests.push(Request { seconds, client, object: object as u32 });
        Ok(())
    }
}

/// Reads a table, and fails at the first time whose mark the file as a whole leaves in doubt.
fn with_times<const N: usize>(
    text: &str,
    columns: [&str; N],
    mut take: impl FnMut(&mut Decimals, [&str; N]) -> Result<(), String>,
) -> Result<(), BadLine> {
    let mut times = Decimals::default();
    table::read(text, columns, |fields| take(&mut times, fields))?;
    let Some(time) = times.in_doubt() else { return Ok(()) };
    let (small, large) = (table::decimal(time).unwrap_or_default(), time.replace([',', '.'], ""));
    table::read(text, columns, |fields| {
        let mut own = fields.iter().zip(columns).filter(|(_, column)| column.ends_with("_s"));
        match own.any(|(field, _)| *field == time) {
            true => Err(format!(
                "{time:?} may be {small} or {large} seconds: write decimals with a point, and no mark between thousands"
            )),
            false => Ok(()),
        }
    })
}

fn seconds(times: &mut Decimals, field: &str) -> Result<f64, String> {
    let time = times.read(field).filter(|time| (0.0..MAX_SECONDS).contains(time));
    time.ok_or_else(|| format!("{field:?} is not a time in seconds"))
}

fn size(field: &str) -> Result<u64, String> {
    let bytes = table::whole(field).filter(|&bytes| bytes <= MAX_BYTES);
    bytes.ok_or_else(|| format!("{field:?} is not a whole number of bytes"))
}

/// Directed links, with their qualities.
pub(crate) fn topology(path: &Path, nodes: &mut Names) -> Result<Vec<(usize, usize, f64)>, Error> {
    let links = parse(path, |text| table::links(text, |name| nodes.number(name, "a node")));
    links.inspect(|_| nodes.warn_of_look_alikes(nodes))
}

/// Two nodes come into range, or leave it.
#[derive(Clone)]
pub(crate) struct Meeting {
    pub seconds: f64,
    pub nodes: (usize, usize),
    pub begins: bool,
}

/// Reads meetings, in the order of their times.
pub(crate) fn contacts(path: &Path, nodes: &mut Names) -> Result<Vec<Meeting>, Error> {
    parse(path, |text| meetings(text, nodes)).inspect(|_| nodes.warn_of_look_alikes(nodes))
}

fn meetings(text: &str, nodes: &mut Names) -> Result<Vec<Meeting>, BadLine> {
    let mut meetings = Vec::new();
    with_times(text, ["start_s", "end_s", "a", "b"], |times, [start, end, first, second]| {
        let (start, end) = (seconds(times, start)?, seconds(times, end)?);
        let (a, b) = (nodes.number(first, "a node")?, nodes.number(second, "a node")?);
        if a == b {
            return Err(format!("node {first} meets itself"));
        }
        // A doubt is the likelier cause, and is named once the file has been read.
        if end < start && times.in_doubt().is_none() {
            return Err("the contact ends before it starts".into());
        }
        let meeting = |(seconds, begins)| Meeting { seconds, nodes: (a.min(b), a.max(b)), begins };
        meetings.extend([(start, true), (end, false)].map(meeting));
        Ok(())
    })?;
    meetings.sort_by(|a, b| a.seconds.total_cmp(&b.seconds).then(b.begins.cmp(&a.begins)));
    Ok(meetings)
}

fn parse<T>(path: &Path, read: impl FnOnce(&str) -> Result<T, BadLine>) -> Result<T, Error> {
    let bytes = unpacked(path).map_err(|cause| Error::File(path.into(), cause))?;
    read(&decode_lossily(&bytes)).map_err(|bad| Error::Line(path.into(), bad))
}

fn unpacked(path: &Path) -> io::Result<Vec<u8>> {
    fn all_of(source: impl Read) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let length = source.take(MAX_TEXT + 1).read_to_end(&mut bytes)?;
        if length as u64 > MAX_TEXT { Err(io::ErrorKind::FileTooLarge.into()) } else { Ok(bytes) }
    }
    match all_of(File::open(path)?)? {
        packed if packed.starts_with(&[0x1f, 0x8b]) => {
            all_of(flate2::read::MultiGzDecoder::new(&packed[..]))
        }
        plain => Ok(plain),
    }
}

#[cfg(feature = "fuzz")]
pub fn fuzz(bytes: &[u8]) {
    let (text, nodes) = (&decode_lossily(bytes), &mut Names::default());
    let _ = (Trace::from_text(text), meetings(text, nodes));
    let _ = table::links(text, |name| nodes.number(name, "a node"));
}
