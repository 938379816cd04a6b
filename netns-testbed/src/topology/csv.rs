//! Reading a topology file, however an editor or a spreadsheet saved it.

use std::collections::BTreeMap;

use super::MAX_NODES;

const COLUMNS: [&str; 4] = ["a", "b", "quality_ab", "quality_ba"];
const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

type Qualities = BTreeMap<(usize, usize), f64>;

/// Gives the quality of each directed link, or a line number and what is wrong there.
pub(super) fn parse(bytes: &[u8]) -> Result<Qualities, (usize, String)> {
    let text = decode(bytes).replace("\r\n", "\n");
    let mut lines = (1..).zip(text.split(['\n', '\r'])).filter(|(_, line)| !is_blank(line));
    let (header_line, header) = lines
        .find_map(|(number, line)| Some((number, Header::recognise(line)?)))
        .ok_or_else(|| (1, format!("no header names the columns {}", COLUMNS.join(", "))))?;

    let mut qualities = Qualities::new();
    for (number, line) in lines {
        header.read_link(line, &mut qualities).map_err(|problem| (number, problem))?;
    }
    if qualities.is_empty() {
        return Err((header_line, "no link follows the header".to_owned()));
    }
    Ok(qualities)
}

struct Header {
    separator: char,
    width: usize,
    /// Where each of [`COLUMNS`] is.
    positions: [usize; 4],
}

impl Header {
    fn recognise(line: &str) -> Option<Self> {
        let line = line.to_lowercase();
        SEPARATORS.into_iter().find_map(|separator| {
            let names = split(&line, separator);
            let [a, b, ab, ba] = COLUMNS.map(|column| {
                names.iter().position(|name| name.replace([' ', '-'], "_") == column)
            });
            Some(Self { separator, width: names.len(), positions: [a?, b?, ab?, ba?] })
        })
    }

    fn read_link(&self, line: &str, qualities: &mut Qualities) -> Result<(), String> {
        let fields = split(line, self.separator);
        if fields.iter().skip(self.width).any(|field| !field.is_empty()) {
            return Err("more fields than the header has: write decimals with a point".to_owned());
        }
        let [a, b, ab, ba] = self.positions.map(|at| fields.get(at).copied().unwrap_or_default());
        let (a, b) = (node(a)?, node(b)?);
        if a == b {
            return Err(format!("node {a} is linked to itself"));
        }
        if qualities.contains_key(&(a, b)) {
            return Err(format!("the link between {a} and {b} is listed twice"));
        }
        qualities.extend([((a, b), quality(ab)?), ((b, a), quality(ba)?)]);
        Ok(())
    }
}

fn node(field: &str) -> Result<usize, String> {
    // Data-frame libraries write whole numbers as `3.0`.
    let field = field.strip_suffix(".0").unwrap_or(field);
    let number = field.parse().ok().filter(|&number| number < MAX_NODES);
    number.ok_or_else(|| format!("{field:?} is not a node number from 0 to {}", MAX_NODES - 1))
}

fn quality(field: &str) -> Result<f64, String> {
    let share = field.replace(',', ".").parse().ok().filter(|share| (0.0..=1.0).contains(share));
    share.ok_or_else(|| format!("{field:?} is not a quality from 0 to 1"))
}

/// Splits at each separator outside quotes.
fn split(line: &str, separator: char) -> Vec<&str> {
    let mut quoted = false;
    let fields = line.split(|c| {
        quoted ^= c == '"';
        c == separator && !quoted
    });
    fields.map(|field| field.trim().trim_matches('"').trim()).collect()
}

fn is_blank(line: &str) -> bool {
    line.starts_with("# ")
        || line.chars().all(|c| c.is_whitespace() || c == '"' || SEPARATORS.contains(&c))
}

/// The columns that matter are ASCII, so a legacy code page may safely be decoded lossily.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "a,b,quality_ab,quality_ba,kind\n0,1,0.5,1,wifi\n";

    #[test]
    fn untidy_files_read_as_the_clean_one() {
        let expected = Qualities::from([((0, 1), 0.5), ((1, 0), 1.0)]);
        let utf16 = format!("\u{feff}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let files: [Vec<u8>; 5] = [
            CLEAN.into(),
            utf16,
            "\u{feff}a,b,quality_ab,quality_ba\r\n\r\n 0.0 , 1 ,0.5,1\r\n,,,\r\n".into(),
            "Our mesh\nKind;Quality BA;QUALITY_AB;B;A\nwifi;1;0,5;1;0".into(),
            "kind,a,b,quality_ab,quality_ba\n\"wifi, roof\",\"0\",1,\"0,5\",1".into(),
        ];
        for file in files {
            assert_eq!(parse(&file).as_ref(), Ok(&expected), "{}", decode(&file));
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (row, problem) in [
            ("1,x,1,1", "\"x\" is not a node number"),
            ("#REF!,2,1,1", "not a node number"),
            ("1,2,1.5,1", "\"1.5\" is not a quality"),
            ("1,2,1", "\"\" is not a quality"),
            ("1,2,0,1,0,1,wifi", "more fields"),
            ("2,2,1,1", "itself"),
            ("1,0,1,1", "twice"),
        ] {
            let (line, message) = parse(format!("{CLEAN}\r\n{row}").as_bytes()).unwrap_err();
            assert_eq!(line, 4);
            assert!(message.contains(problem), "{message}");
        }
        assert!(parse(b"0,1,1,1\n").unwrap_err().1.contains("no header"));
    }
}
