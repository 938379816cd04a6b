//! Edits to files of `key = value` lines that mark themselves, so that they can be taken back
//! whatever else has been changed in the file since.

const ADDED: &str = "# coopctl setup added the next line";
const REPLACED: &str = "# coopctl setup replaced: ";

/// One tool's edits. Several tools may share a file.
pub(super) struct Marks(pub &'static str);

pub(super) struct Setting<'a> {
    /// The section is empty for keys that come before any header.
    pub section: &'a str,
    /// The setting replaces the lines with this key, unless the key is empty.
    pub key: &'a str,
    pub line: String,
}

fn section_of(line: &str) -> Option<&str> {
    Some(line.trim().strip_prefix('[')?.split(']').next()?.trim())
}

/// pip takes `:` for `=`, and `_` for `-`.
pub(super) fn value_in<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    let (name, value) = line.split_once(['=', ':'])?;
    (name.trim().replace('_', "-") == key.replace('_', "-")).then(|| value.trim())
}

/// Each line with its ending, and the section that it is in.
pub(super) fn in_sections(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.trim_start_matches('\u{feff}').split_inclusive('\n').scan("", |section, line| {
        *section = section_of(line).unwrap_or(section);
        Some((*section, line))
    })
}

pub(super) fn value(text: &str, section: &str, key: &str) -> Option<String> {
    let values = in_sections(text)
        .filter(|(within, _)| *within == section)
        .filter_map(|(_, line)| value_in(line, key));
    let value = values.last()?.split(" #").next()?;
    Some(value.trim().trim_matches(['"', '\'']).to_owned()).filter(|value| !value.is_empty())
}

impl Marks {
    fn added(&self) -> String {
        ADDED.replace("setup", &format!("setup {}", self.0))
    }

    fn replaced(&self) -> String {
        REPLACED.replace("setup", &format!("setup {}", self.0))
    }

    /// Whether a line only says that the next is ours, or keeps one that is shown as removed.
    pub(super) fn is_mark(line: &str) -> bool {
        line.starts_with("# coopctl setup ")
    }

    /// Adds lines of ours at the end.
    pub(super) fn appended(&self, text: &str, lines: impl IntoIterator<Item = String>) -> String {
        let lines: String = lines.into_iter().map(|line| self.line(&line, "\n")).collect();
        let needs_break = !text.is_empty() && !text.ends_with('\n') && !lines.is_empty();
        format!("{text}{}{lines}", if needs_break { "\n" } else { "" })
    }

    /// Returns a line that we add, preceded by its mark.
    pub(super) fn line(&self, line: &str, ending: &str) -> String {
        format!("{}{ending}{line}{ending}", self.added())
    }

    /// Comments out a line of the user's, so that an undo can restore it.
    pub(super) fn put_aside(&self, line: &str) -> String {
        format!("{}{}\n", self.replaced(), line.trim_end_matches('\n'))
    }

    /// The user's line that `mark` has put aside, if `next` marks the line that took its place.
    pub(super) fn replaced_by_next<'a>(&self, mark: &'a str, next: &str) -> Option<&'a str> {
        mark.strip_prefix(&self.replaced()).filter(|_| next.trim() == self.added())
    }

    pub(super) fn set(&self, text: &str, Setting { section, key, line: new }: &Setting) -> String {
        let ending = if text.contains("\r\n") { "\r\n" } else { "\n" };
        let lines: Vec<_> = in_sections(text).collect();
        // In YAML an indented key is another, which belongs to the one above it.
        let is_yaml = new.starts_with(&format!("{key}: "));
        let is_replaced = |(within, line): &(&str, &str)| {
            let is_nested = is_yaml && line.starts_with(' ');
            within == section && !key.is_empty() && !is_nested && value_in(line, key).is_some()
        };
        // The line goes last in its section, where it wins and continues no line of the user's.
        let last = lines
            .iter()
            .rposition(|(within, line)| within == section && line.trim() != self.added());
        let place = last.map_or(if section.is_empty() { 0 } else { lines.len() }, |last| last + 1);
        let mut edited: Vec<_> = lines
            .iter()
            .map(|it| if is_replaced(it) { self.put_aside(it.1) } else { it.1.to_owned() })
            .collect();
        let header = if last.is_none() && !section.is_empty() {
            self.line(&format!("[{section}]"), ending)
        } else {
            String::new()
        };
        let line_break = if place > 0 && !edited[place - 1].ends_with('\n') { ending } else { "" };
        edited.insert(place, format!("{line_break}{header}{}", self.line(new, ending)));
        text[..text.len() - text.trim_start_matches('\u{feff}').len()].to_owned() + &edited.concat()
    }

    pub(super) fn undo(&self, text: &str) -> String {
        let (added, replaced) = (self.added(), self.replaced());
        let body = text.trim_start_matches('\u{feff}');
        let (mut kept, mut lines) =
            (text[..text.len() - body.len()].to_owned(), body.split_inclusive('\n'));
        // A header of ours stays if the user has since put a key under it.
        let mut header = None;
        while let Some(line) = lines.next() {
            if line.trim() == added {
                header = lines.next().filter(|ours| section_of(ours).is_some()).or(header);
                continue;
            }
            let line = line.strip_prefix(&replaced).unwrap_or(line);
            if !line.trim().is_empty() && !line.trim_start().starts_with(['#', ';']) {
                kept.extend(header.take().filter(|_| section_of(line).is_none()));
            }
            kept.push_str(line);
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MARKS: Marks = Marks("pip");

    fn set(text: &str) -> String {
        MARKS.set(
            text,
            &Setting { section: "global", key: "index-url", line: "index-url = new".into() },
        )
    }

    #[test]
    fn an_edit_takes_effect_and_is_undone_to_the_byte() {
        for text in [
            "",
            "[other]\na = 1\n",
            "\u{feff}[global]\r\nindex_url: old\r\nb = 2\r\n\r\n[install]\r\nindex-url = its own\r\n",
        ] {
            assert_eq!(value(&set(text), "global", "index-url").as_deref(), Some("new"));
            assert_eq!(set(text).matches("[global]").count(), 1);
            assert_eq!(MARKS.undo(&set(text)), text);
            assert_eq!(Marks("npm").undo(&set(text)), set(text));
        }
    }

    #[test]
    fn what_the_user_adds_later_outlasts_an_undo() {
        assert_eq!(MARKS.undo(&(set("") + "timeout = 9\n")), "[global]\ntimeout = 9\n");
    }
}
