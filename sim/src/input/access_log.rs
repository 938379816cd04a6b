//! Squid's native log, and the common and combined formats of web servers.

use std::time::UNIX_EPOCH;

use coopcache_control::table::{self, BadLine};

use super::Trace;

/// A title may stand above the first entry.
const MAX_TITLE_LINES: usize = 5;
const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

#[derive(Debug, PartialEq)]
struct Entry<'a> {
    seconds: f64,
    client: &'a str,
    method: &'a str,
    url: &'a str,
    status: u16,
    bytes: u64,
}

pub(super) fn is_one(text: &str) -> bool {
    table::lines(text).take(MAX_TITLE_LINES).any(|(_, line)| entry(line).is_some())
}

pub(super) fn read(text: &str, trace: &mut Trace) -> Result<(), BadLine> {
    for (line, text) in table::lines(text).skip_while(|(_, line)| entry(line).is_none()) {
        let bad = |problem| BadLine { line, problem };
        let unknown = || bad("this is no entry of a Squid or common-format log".into());
        let Entry { seconds, client, method, url, status, bytes } =
            entry(text).ok_or_else(unknown)?;
        match (method.eq_ignore_ascii_case("GET"), status) {
            (true, 200 | 203) => trace.add(seconds, client, url, bytes).map_err(bad)?,
            _ => trace.uncacheable = trace.uncacheable.saturating_add(bytes),
        }
    }
    let problem = "the log has no successful GET".into();
    if trace.requests.is_empty() { Err(BadLine { line: 1, problem }) } else { Ok(()) }
}

fn entry(line: &str) -> Option<Entry<'_>> {
    squid(line).or_else(|| common(line))
}

/// `time elapsed client result/status bytes method URL ...`
fn squid(line: &str) -> Option<Entry<'_>> {
    let mut fields = line.split_whitespace();
    let [time, _, client, result, bytes, method, url] = std::array::from_fn(|_| fields.next());
    Some(Entry {
        seconds: super::seconds(&mut Default::default(), time?).ok()?,
        client: client?,
        method: method?,
        url: url?,
        status: result?.split_once('/')?.1.parse().ok()?,
        bytes: super::size(bytes?).ok()?,
    })
}

/// `client ident user [time] "method URL version" status bytes ...`
fn common(line: &str) -> Option<Entry<'_>> {
    let (who, rest) = line.split_once('[')?;
    let (time, rest) = rest.split_once("] \"")?;
    // The request may have quotes of its own.
    rest.match_indices("\" ").find_map(|(end, _)| {
        let (mut request, mut result) =
            (rest[..end].split(' '), rest[end + 1..].split_whitespace());
        Some(Entry {
            status: result.next()?.parse().ok()?,
            bytes: result
                .next()
                .and_then(|it| if it == "-" { Some(0) } else { super::size(it).ok() })?,
            seconds: moment(time)?,
            client: who.split_whitespace().next()?,
            method: request.next()?,
            url: request.next().unwrap_or("-"),
        })
    })
}

/// `01/Aug/1995:00:00:01 -0400`
fn moment(text: &str) -> Option<f64> {
    let (local, zone) = text.split_once(' ').unwrap_or((text, "0"));
    let (date, time) = local.split_once(':')?;
    let [day, month, year] = date.split('/').collect::<Vec<_>>()[..] else { return None };
    let month = 1 + MONTHS.iter().position(|name| name.eq_ignore_ascii_case(month))?;
    let local = humantime::parse_rfc3339(&format!("{year}-{month:02}-{day:0>2}T{time}Z")).ok()?;
    let zone = i32::from(zone.parse::<i16>().ok()?);
    let ahead = zone / 100 * 3600 + zone % 100 * 60;
    Some(local.duration_since(UNIX_EPOCH).ok()?.as_secs_f64() - f64::from(ahead))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_format_gives_the_same_entry() {
        let (client, method, url) = ("10.0.0.7", "GET", "http://h/a\"");
        let expected = Entry { seconds: 807249601.0, client, method, url, status: 200, bytes: 18 };
        for line in [
            r#"807249601.000     12 10.0.0.7 TCP_MISS/200 18 GET http://h/a" - HIER_DIRECT/h text/html"#,
            r#"10.0.0.7 - - [01/Aug/1995:00:00:01 -0400] "GET http://h/a" HTTP/1.0" 200 18"#,
            r#"10.0.0.7 - me [01/AUG/1995:09:30:01 +0530] "GET http://h/a"" 200 18 "-" "curl [x]""#,
        ] {
            assert_eq!(entry(line).as_ref(), Some(&expected), "{line}");
        }
        assert_eq!(entry("0,1,2,300"), None);
    }
}
