//! Tables, however an editor or a spreadsheet saved them.

use std::collections::BTreeSet;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{line}: {problem}")]
pub struct BadLine {
    pub line: usize,
    pub problem: String,
}

/// The lines that say something, with their numbers.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let is_padding = |c: char| c.is_whitespace() || c == '"' || SEPARATORS.contains(&c);
    let all = text.split('\n').flat_map(|line| line.strip_suffix('\r').unwrap_or(line).split('\r'));
    let trimmed = all.map(|line| line.trim_matches(['\u{feff}', '\u{1a}']));
    (1..)
        .zip(trimmed)
        .filter(move |(_, line)| !line.starts_with("# ") && !line.chars().all(is_padding))
}

/// Gives `take` the fields of `columns` in each row. Lines above the header are skipped, and so
/// are other columns.
pub fn read<const N: usize>(
    text: &str,
    columns: [&str; N],
    mut take: impl FnMut([&str; N]) -> Result<(), String>,
) -> Result<(), BadLine> {
    let (mut lines, mut rows) = (lines(text), 0);
    let header = lines.find_map(|(number, line)| Some((number, Header::recognise(line, columns)?)));
    let (header_line, mut header) = header.ok_or_else(|| BadLine {
        line: 1,
        problem: format!("no header names the columns {}", columns.join(", ")),
    })?;
    for (line, row) in lines {
        let taken = header.fields(row).and_then(|it| take(it.each_ref().map(String::as_str)));
        taken.map_err(|problem| BadLine { line, problem })?;
        rows += 1;
    }
    let problem = "no row follows the header".into();
    if rows == 0 { Err(BadLine { line: header_line, problem }) } else { Ok(()) }
}

struct Header<const N: usize> {
    splitter: Splitter,
    width: usize,
    positions: [usize; N],
}

impl<const N: usize> Header<N> {
    fn recognise(line: &str, columns: [&str; N]) -> Option<Self> {
        let line = line.to_lowercase();
        SEPARATORS.into_iter().find_map(|separator| {
            let mut splitter = Splitter::new(separator);
            let names = splitter.split(&line);
            let mut positions = [0; N];
            for (position, column) in positions.iter_mut().zip(columns) {
                *position =
                    names.iter().position(|name| name.replace([' ', '-'], "_") == column)?;
            }
            Some(Self { splitter, width: names.len(), positions })
        })
    }

    fn fields(&mut self, row: &str) -> Result<[String; N], String> {
        let fields = self.splitter.split(row);
        if fields.iter().skip(self.width).any(|field| !field.is_empty()) {
            return Err("more fields than the header has: write decimals with a point".into());
        }
        Ok(self.positions.map(|at| fields.get(at).cloned().unwrap_or_default()))
    }
}

/// Splits lines into fields. Each line is a record of its own, so that one stray quote spoils no other.
struct Splitter {
    separator: char,
    csv: csv_core::Reader,
}

impl Splitter {
    fn new(separator: char) -> Self {
        Self { separator, csv: csv_core::ReaderBuilder::new().delimiter(separator as u8).build() }
    }

    fn split(&mut self, line: &str) -> Vec<String> {
        // People put a space before an opening quote, which would then be text.
        let line = line
            .trim_start_matches(' ')
            .replace(&format!("{} \"", self.separator), &format!("{}\"", self.separator));
        let (mut text, mut ends) = (vec![0; line.len() + 1], vec![0; line.len() + 1]);
        self.csv.reset();
        let (_, _, _, count) = self.csv.read_record(line.as_bytes(), &mut text, &mut ends);
        let (_, _, _, last) = self.csv.read_record(&[], &mut [0], &mut ends[count..]);
        let ends = &ends[..count + last];
        let field = |(start, &end)| String::from_utf8_lossy(&text[start..end]).trim().to_owned();
        std::iter::once(0).chain(ends.iter().copied()).zip(ends).map(field).collect()
    }
}
/// Data-frame libraries write whole numbers as `3.0`.
pub fn whole(field: &str) -> Option<u64> {
    [".0", ",0"].iter().find_map(|zero| field.strip_suffix(zero)).unwrap_or(field).parse().ok()
}

/// With a decimal point or comma.
pub fn decimal(field: &str) -> Option<f64> {
    field.replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite())
}

/// Reads a file's decimals, and finds those whose mark may as well part the thousands, as in `1,100`.
#[derive(Default)]
pub struct Decimals {
    /// Whether a point, and whether a comma, has been seen where it can only be the decimal mark.
    is_decimal: [bool; 2],
    /// The first number with each mark that could be read both ways.
    doubtful: [Option<String>; 2],
}

impl Decimals {
    pub fn read(&mut self, field: &str) -> Option<f64> {
        let number = decimal(field)?;
        if let Some((whole, rest)) = field.split_once(['.', ',']) {
            let mark = usize::from(field.contains(','));
            let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
            let could_be_thousands = (1..=3).contains(&whole.len())
                && !whole.starts_with('0')
                && rest.len() == 3
                && is_digits(rest);
            if could_be_thousands {
                self.doubtful[mark].get_or_insert_with(|| field.into());
            } else {
                self.is_decimal[mark] = true;
            }
        }
        Some(number)
    }

    /// A number that the rest of the file leaves in doubt. A point is decimal unless commas are.
    pub fn in_doubt(&self) -> Option<&str> {
        let ([has_points, has_commas], [with_point, with_comma]) =
            (self.is_decimal, &self.doubtful);
        let with_comma = with_comma.as_deref().filter(|_| !has_commas);
        with_comma.or(with_point.as_deref().filter(|_| has_commas && !has_points))
    }
}

/// The directed links of a topology, each with the share of frames that it delivers. `node` reads
/// a node's name.
pub fn links(
    text: &str,
    mut node: impl FnMut(&str) -> Result<usize, String>,
) -> Result<Vec<(usize, usize, f64)>, BadLine> {
    let quality = |field: &str| {
        let share = decimal(field).filter(|share| (0.0..=1.0).contains(share));
        share.ok_or_else(|| format!("{field:?} is not a quality from 0 to 1"))
    };
    let (mut links, mut listed) = (Vec::new(), BTreeSet::new());
    read(text, ["a", "b", "quality_ab", "quality_ba"], |[first, second, there, back]| {
        let (a, b) = (node(first)?, node(second)?);
        if a == b {
            return Err(format!("node {first} is linked to itself"));
        }
        if !listed.insert((a.min(b), a.max(b))) {
            return Err(format!("the link between {first} and {second} is listed twice"));
        }
        links.extend([(a, b, quality(there)?), (b, a, quality(back)?)]);
        Ok(())
    })?;
    Ok(links)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::decode_lossily;

    const CLEAN: &str = "a,b,quality_ab,quality_ba,kind\n0,1,0.5,1,wifi\n";

    fn parse(bytes: &[u8]) -> Result<Vec<(usize, usize, f64)>, BadLine> {
        let node = |field: &str| Ok(whole(field).ok_or(format!("{field:?} is no node"))? as usize);
        links(&decode_lossily(bytes), node)
    }

    #[test]
    fn untidy_files_read_as_the_clean_one() {
        let utf16 = format!("\u{feff}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let files: [Vec<u8>; 7] = [
            CLEAN.into(),
            utf16,
            "\u{feff}a,b,quality_ab,quality_ba\r\n\r\n 0.0 , 1 ,0.5,1\r\n,,,\r\n".into(),
            b"Our caf\xe9\rKind;Quality BA;QUALITY_AB;B;A\rwifi;1;0,5;1;0".into(),
            "kind,a,b,quality_ab,quality_ba\n\"wifi, roof\",\"0\",1,\"0,5\",1".into(),
            "a,kind,b,quality_ab,quality_ba\n0, \"the \"\"big\"\", tall mast\",1,0.5,1".into(),
            "kind,a,b,quality_ab,quality_ba\n24\" dish,0,1,0.5,\"1".into(),
        ];
        for file in files {
            assert_eq!(parse(&file), Ok(vec![(0, 1, 0.5), (1, 0, 1.0)]), "{file:?}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (row, problem) in [
            ("#REF!,2,1,1", "no node"),
            ("1,2,1.5,1", "\"1.5\" is not a quality"),
            ("1,2,1", "\"\" is not a quality"),
            ("1,2,0,1,0,1,wifi", "more fields"),
            ("2,2,1,1", "itself"),
            ("1,0,1,1", "twice"),
        ] {
            let bad = parse(format!("{CLEAN}\r\n{row}").as_bytes()).unwrap_err();
            assert!(bad.line == 4 && bad.problem.contains(problem), "{bad}");
        }
        assert!(parse(b"0,1,1,1\n").unwrap_err().problem.contains("no header"));
    }
}
