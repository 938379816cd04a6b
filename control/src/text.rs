//! Sizes, times and tables for people.

/// HTTP writes "never expires" as 68 years, and that counts down.
const FOREVER: u64 = 60 * 365 * 86_400;

/// Names and URLs come from other machines, and must not steer the terminal or reorder a line.
pub fn printable(text: &str) -> String {
    let is_unsafe =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

/// A choice as the configuration spells it.
pub fn word(choice: impl std::fmt::Debug) -> String {
    format!("{choice:?}").to_lowercase()
}

pub fn size(bytes: u64) -> String {
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes} B"),
        power => format!(
            "{:.1} {}iB",
            bytes as f64 / 1024f64.powi(power as i32),
            char::from(b" KMGTPE"[power as usize])
        ),
    }
}

pub fn bit_rate(bits_per_second: u64) -> String {
    match bits_per_second {
        ..999_500 => format!("{} kbit/s", (bits_per_second + 500) / 1000),
        _ => format!("{} Mbit/s", (bits_per_second as f64 / 1e5).round() / 10.0),
    }
}

pub fn time(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        172_800..FOREVER => format!("{} days", seconds / 86_400),
        _ => "forever".into(),
    }
}

/// A link's quality in a word, by the share of frames that get through and are acknowledged.
pub fn link_quality(delivery: f32) -> &'static str {
    match delivery {
        0.8.. => "good",
        0.4.. => "fair",
        _ => "poor",
    }
}

pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let padded: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        padded.trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_cannot_write_to_the_terminal_through_its_name() {
        let rows = [["a\u{1b}[2J\n".to_owned(), size(1536)], ["é".to_owned(), size(u64::MAX)]];
        assert_eq!(table(rows), "a\\u{1b}[2J\\n  1.5 KiB\né             16.0 EiB");
    }

    #[test]
    fn what_never_expires_is_fresh_forever() {
        let (day, never) = (86_400, 1 << 31);
        let times = [3650 * day, never - 400 * day, never, u64::MAX].map(time);
        assert_eq!(times, ["3650 days", "forever", "forever", "forever"]);
    }
}
