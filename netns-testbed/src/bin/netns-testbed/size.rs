//! Sizes as people write them.

const UNITS: [(&str, u64); 8] = [
    ("", 1),
    ("b", 1),
    ("kb", 1_000),
    ("mb", 1_000_000),
    ("gb", 1_000_000_000),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
];

/// Reads `4MiB`, `1.5 MB` or `4MiB/s` as a number of bytes above zero.
pub(crate) fn parse(text: &str) -> Result<u64, &'static str> {
    let text = text.trim().trim_end_matches("/s").to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let factor = UNITS.iter().find(|(name, _)| *name == unit).map(|&(_, factor)| factor as f64);
    let bytes =
        number.trim().parse::<f64>().ok().zip(factor).map(|(n, factor)| (n * factor) as u64);
    bytes.filter(|&bytes| bytes > 0).ok_or("expected a size above zero, such as 500kB or 4MiB")
}

pub(crate) fn show(bytes: u64) -> String {
    match bytes {
        0..0x400 => format!("{bytes} B"),
        0x400..0x10_0000 => format!("{:.1} KiB", bytes as f64 / f64::from(1 << 10)),
        _ => format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20)),
    }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn sizes_take_decimal_and_binary_units() {
        assert_eq!(["4MiB/s", "1.5 kB", "7"].map(parse), [Ok(4 << 20), Ok(1500), Ok(7)]);
        assert!(["", "0", "-1MB", "4Mbit", "MiB"].map(parse).iter().all(Result::is_err));
    }
}
