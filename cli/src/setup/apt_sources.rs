//! apt's sources, in one-line form and in deb822.

use super::marked::Marks;

pub(super) const LIST_SCHEME: &str = "mirror+file:";
pub(super) const OWN_LIST_ENDING: &str = ".mirrors";

pub(super) struct Source<'a> {
    /// Without a final slash.
    pub uri: &'a str,
    pub suite: &'a str,
    /// Cleared by `trusted=yes` and the like.
    pub checks_signatures: bool,
}

impl Source<'_> {
    /// The path of its `InRelease`, below the URI.
    pub(super) fn release(&self) -> String {
        match self.suite.ends_with('/') {
            true => format!("{}InRelease", self.suite.trim_start_matches('/')),
            false => format!("dists/{}/InRelease", self.suite),
        }
    }
}

/// A file's entries. Each is a line, or in deb822 a stanza with the blank line that ends it.
pub(super) struct Sources<'a> {
    entries: Vec<Vec<&'a str>>,
    is_deb822: bool,
}

fn is_comment(line: &str) -> bool {
    line.trim_start().starts_with('#')
}

/// Each line of a stanza with the name of its field, in lower case, and its part of the value.
fn fields<'a>(stanza: &[&'a str]) -> Vec<(String, &'a str)> {
    let field = |name: &mut String, line: &&'a str| {
        Some(match line.split_once(':') {
            _ if is_comment(line) => (String::new(), ""),
            Some((own, value)) if !line.starts_with([' ', '\t']) => {
                *name = own.trim().to_ascii_lowercase();
                (name.clone(), value)
            }
            _ => (name.clone(), *line),
        })
    };
    stanza.iter().scan(String::new(), field).collect()
}

fn is_no(value: &str) -> bool {
    ["no", "false", "without", "off", "disable", "0"].contains(&&*value.to_ascii_lowercase())
}

fn is_lax((name, value): (&str, &str)) -> bool {
    ["trusted", "allow-insecure", "allow-weak", "allow-downgrade-to-insecure"].contains(&name)
        && !is_no(value.trim())
}

impl<'a> Sources<'a> {
    pub(super) fn new(text: &'a str, is_deb822: bool) -> Self {
        let lines = Vec::from_iter(text.split_inclusive('\n'));
        let entries = lines.split_inclusive(|line| !is_deb822 || line.trim().is_empty());
        Self { entries: entries.map(<[_]>::to_vec).collect(), is_deb822 }
    }

    fn sources_in(&self, entry: &[&'a str]) -> Option<Vec<Source<'a>>> {
        let (uris, suite, checks_signatures) = if self.is_deb822 {
            let fields = fields(entry);
            let words = |wanted: &'static str| {
                fields
                    .iter()
                    .filter(move |(name, _)| name == wanted)
                    .flat_map(|(_, value)| value.split_whitespace())
            };
            let suite = words("suites").next().filter(|_| !words("enabled").any(is_no))?;
            let is_lax = fields
                .iter()
                .any(|(name, value)| !value.trim().is_empty() && is_lax((name, value)));
            (Vec::from_iter(words("uris")), suite, !is_lax)
        } else {
            let line = entry
                .first()?
                .split('#')
                .next()?
                .trim()
                .strip_prefix("deb")?
                .trim_start_matches("-src")
                .trim_start();
            let (options, rest) =
                line.strip_prefix('[').and_then(|it| it.split_once(']')).unwrap_or(("", line));
            let mut words = rest.split_whitespace();
            let is_lax = options.split_whitespace().filter_map(|it| it.split_once('=')).any(is_lax);
            (vec![words.next()?], words.next()?, !is_lax)
        };
        Some(
            uris.into_iter()
                .map(|uri| Source { uri: uri.trim_end_matches('/'), suite, checks_signatures })
                .collect(),
        )
    }

    pub(super) fn all(&self) -> impl Iterator<Item = Source<'a>> {
        self.entries.iter().filter_map(|entry| self.sources_in(entry)).flatten()
    }

    /// Gives each URI the place that `mirrored` has for it.
    pub(super) fn rewritten(&self, mirrored: impl Fn(&str) -> Option<String>) -> String {
        let (marks, mut text) = (Marks("apt"), String::new());
        for entry in &self.entries {
            let sources = self.sources_in(entry).unwrap_or_default();
            if sources.iter().all(|source| mirrored(source.uri).is_none()) {
                text.extend(entry.iter().copied());
                continue;
            }
            let fields = fields(entry);
            for (line, (field, _)) in entry.iter().zip(&fields) {
                let (mut new, has_uris) =
                    (line.trim_end().to_owned(), !self.is_deb822 || field == "uris");
                if has_uris {
                    let word = |word: &str| {
                        let source = sources
                            .iter()
                            .find(|it| word.trim_end().trim_end_matches('/').ends_with(it.uri));
                        let place =
                            source.and_then(|it| Some((word.rfind(it.uri)?, mirrored(it.uri)?)));
                        place.map_or(word.into(), |(at, place)| {
                            format!("{}{place}{}", &word[..at], &word[word.trim_end().len()..])
                        })
                    };
                    new = String::from_iter(new.split_inclusive([' ', '\t']).map(word));
                }
                match new == line.trim_end() {
                    true => text += line,
                    false => text.extend([marks.put_aside(line), marks.line(&new, "\n")]),
                }
            }
        }
        text
    }
}

/// Readies a file for an undo that keeps what the user has since done to our lines: a new suite, say,
/// or a copy for `deb-src`. `upstream_of` knows the URIs of our lists of mirrors.
pub(super) fn with_users_edits(text: &str, upstream_of: impl Fn(&str) -> Option<String>) -> String {
    let (marks, mut lines) = (Marks("apt"), Vec::<String>::new());
    let words = |line: &str| {
        let words = line.split([' ', '\t', '\r', '\n', '[', ']']).filter(|it| !it.is_empty());
        Vec::from_iter(words.map(|it| it.trim_end_matches('/').to_owned()))
    };
    for line in text.split_inclusive('\n') {
        let restore = |word: &str| {
            let uri = &word.trim_end()[word.find(LIST_SCHEME)?..];
            Some(word.replacen(uri, &upstream_of(uri)?, 1))
        };
        let parts = line.split_inclusive([' ', '\t']);
        let mut theirs = String::from_iter(parts.map(|it| restore(it).unwrap_or(it.into())));
        if let [.., mark, next] = &mut lines[..]
            && let Some(before) = marks.replaced_by_next(mark, next)
        {
            // An earlier version of `setup` turned patches off.
            if !before.contains("pdiffs=") {
                theirs = theirs.replacen("[pdiffs=no] ", "", 1).replacen("[pdiffs=no ", "[", 1);
            }
            // If our list is gone, only the line that was put aside tells the upstream.
            if words(before) != words(&theirs) && !theirs.contains(OWN_LIST_ENDING) {
                *mark = marks.put_aside(&theirs);
            }
        }
        lines.push(if Marks::is_mark(line) { line.into() } else { theirs });
    }
    lines.concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIST: &str = "mirror+file:/a.mirrors";

    fn set_up(text: &str, is_deb822: bool) -> String {
        let mirrored = |uri: &str| (uri == "https://a.test/debian").then(|| LIST.to_owned());
        Sources::new(text, is_deb822).rewritten(mirrored)
    }

    fn undone(text: &str) -> String {
        let upstream_of = |uri: &str| (uri == LIST).then(|| "https://a.test/debian".to_owned());
        Marks("apt").undo(&with_users_edits(text, upstream_of))
    }

    fn in_effect(text: &str, is_deb822: bool) -> String {
        let new = set_up(text, is_deb822);
        assert_eq!(undone(&new), text);
        new.replace(LIST, "list").split_inclusive('\n').filter(|line| !is_comment(line)).collect()
    }

    #[test]
    fn only_the_mirrored_uri_changes_in_either_form() {
        let lines = "# deb https://a.test/debian old main\ndeb [ arch=all ] https://a.test/debian/ s main\n\
                     deb-src\thttps://a.test/debian s main\ndeb https://a.test/debian-security s main\n";
        assert_eq!(
            in_effect(lines, false),
            "deb [ arch=all ] list s main\ndeb-src\tlist s main\ndeb https://a.test/debian-security s main\n"
        );
        let (off, other) = (
            "URIs: https://a.test/debian\nSuites: s\nEnabled: no\n\n",
            "Suites: s\nURIs: http://b.test\n\n",
        );
        let stanzas = format!(
            "{off}{other}Types: deb\nuris:http://b.test\n# note\n https://a.test/debian\nSuites: s t\n"
        );
        assert_eq!(
            in_effect(&stanzas, true),
            format!("{off}{other}Types: deb\nuris:http://b.test\n list\nSuites: s t\n")
        );
    }

    #[test]
    fn what_the_user_does_to_our_lines_outlasts_an_undo() {
        for options in ["", "[arch=all] ", "[pdiffs=yes] "] {
            let line = |rest| format!("deb {options}https://a.test/debian {rest}\n");
            let edited = set_up(&line("old main"), false)
                .replace(&format!("{LIST} old main"), &format!("{LIST} new main contrib"));
            assert_eq!(
                undone(&format!("{edited}deb-src {LIST} new main\n")),
                line("new main contrib") + "deb-src https://a.test/debian new main\n"
            );
        }
    }

    #[test]
    fn a_set_up_that_turned_patches_off_is_undone_whole() {
        let line = "deb https://a.test/debian s main\n";
        let former =
            set_up(line, false).replace(&format!("deb {LIST}"), &format!("deb [pdiffs=no] {LIST}"));
        assert_eq!(undone(&former), line);
    }

    #[test]
    fn a_source_that_apt_does_not_check_is_known() {
        for (text, is_deb822, checks) in [
            ("deb [trusted=yes] https://a.test ./", false, false),
            ("deb [signed-by=/k trusted=no] https://a.test ./", false, true),
            ("URIs: https://a.test\nSuites: ./\nAllow-Insecure: true\n", true, false),
            ("URIs: https://a.test\nSuites: ./\nTrusted: no\n\n", true, true),
        ] {
            let source = Sources::new(text, is_deb822).all().next().unwrap();
            assert_eq!(
                (source.checks_signatures, &*source.release()),
                (checks, "./InRelease"),
                "{text}"
            );
        }
    }
}
