//! Sizes, times and numbers in the configuration, and what is said when one is wrong.

use std::time::Duration;

use coopcache_proto::{Lambda, MAX_HOPS, MoveBudget, Position, Threshold};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// Reads a string or a number as text, and parses that.
pub fn parsed<'de, D: Deserializer<'de>, T>(
    input: D,
    expected: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<T, D::Error> {
    let text = match toml::Value::deserialize(input)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    parse(text.trim()).ok_or_else(|| D::Error::custom(format!("{text:?} is not {expected}")))
}

pub fn size(text: &str) -> Option<u64> {
    text.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64())
}

pub fn share(text: &str) -> Option<f64> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share))
}

pub fn size_or_auto<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    parsed(input, "\"auto\" or a size such as \"512MiB\" or \"2GB\"", |text| {
        if text == "auto" { Some(None) } else { size(text).map(Some) }
    })
}

pub fn size_limit<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    parsed(input, "\"none\" or a size such as \"512MiB\" or \"2GB\"", |text| {
        if text == "none" { Some(None) } else { size(text).map(Some) }
    })
}

fn rate(text: &str) -> Option<u64> {
    size(text.trim_end_matches("/s"))
}

pub fn move_budget<'de, D: Deserializer<'de>>(input: D) -> Result<MoveBudget, D::Error> {
    parsed(input, "\"auto\", 0 or a rate such as \"256KiB/s\"", |text| match text {
        "auto" => Some(MoveBudget::Auto),
        _ => rate(text).map(MoveBudget::Fixed),
    })
}

pub fn rate_limit<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    parsed(input, "\"none\" or a rate of at least 32KiB, such as \"2MiB/s\"", |text| match text {
        "none" => Some(None),
        _ => rate(text).filter(|&rate| rate >= 32 * 1024).map(Some),
    })
}

/// A radio's rates are known in bits.
pub fn radio_rate<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    parsed(input, "\"off\" or a rate of at least 1Mbit/s, such as \"6Mbit/s\"", |text| {
        let bytes = match text.trim_end_matches("/s").strip_suffix("bit") {
            _ if text == "off" => return Some(None),
            Some(bits) => size(bits)? / 8,
            None => rate(text)?,
        };
        (bytes >= 125_000).then_some(Some(bytes))
    })
}

pub fn time(text: &str) -> Option<Duration> {
    const TEN_YEARS: Duration = Duration::from_hours(87_600);
    humantime::parse_duration(text).ok().filter(|time| !time.is_zero() && *time <= TEN_YEARS)
}

pub fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    parsed(input, "a time such as \"40ms\", \"30s\" or \"2h\"", time)
}

pub fn duration_or_never<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<Duration>, D::Error> {
    parsed(input, "\"never\" or a time such as \"30s\" or \"2h\"", |text| {
        if text == "never" { Some(None) } else { time(text).map(Some) }
    })
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number| (0.0..=1e12).contains(number))
}

pub fn amount<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    parsed(input, "a number from 0 up", number)
}

pub fn threshold<'de, D: Deserializer<'de>>(input: D) -> Result<Threshold, D::Error> {
    parsed(input, "\"median\", \"never\" or a number from 0 up", |text| match text {
        "median" => Some(Threshold::Median),
        "never" => Some(Threshold::Never),
        _ => number(text).map(Threshold::Fixed),
    })
}

pub fn fraction<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    parsed(input, "a number from 0 to 1", share)
}

pub fn lambda<'de, D: Deserializer<'de>>(input: D) -> Result<Lambda, D::Error> {
    parsed(input, "\"auto\" or a number from 0 to 1", |text| {
        if text == "auto" { Some(Lambda::Auto) } else { share(text).map(Lambda::Fixed) }
    })
}

pub fn hops<'de, D: Deserializer<'de>>(input: D) -> Result<u8, D::Error> {
    let expected = format!("a whole number from 0 to {MAX_HOPS}");
    parsed(input, &expected, |text| text.parse().ok().filter(|&hops| hops <= MAX_HOPS))
}

pub(super) fn bytes<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    parsed(input, "a size such as \"512MiB\" or \"2GB\"", size)
}

pub(super) fn period<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    parsed(input, "a time of at least 5s, such as \"1h\"", |text| {
        time(text).filter(|time| time.as_secs() >= 5)
    })
}

pub fn hours<'de, D: Deserializer<'de>>(input: D) -> Result<super::Hours, D::Error> {
    parsed(
        input,
        "\"always\", \"never\" or two times of day, such as \"22:30-06:00\"",
        super::Hours::parse,
    )
}

pub(super) fn position<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Position>, D::Error> {
    parsed(input, "a latitude and a longitude in degrees, such as \"53.08,8.80\"", |text| {
        text.trim_matches(['[', ']']).parse().ok().map(Some)
    })
}
