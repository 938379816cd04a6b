//! apt's patches to package lists: their index, and the `ed` scripts that they are.

use crate::registry::{Algorithm, Digest};

/// Debian keeps 56.
const MAX_PATCHES: usize = 512;

/// A `Packages.diff/Index`.
#[derive(Default)]
pub struct PatchIndex {
    field: String,
    /// The digest of the unpacked list that the patches lead to.
    pub current: Option<Digest>,
    /// Each former list, the oldest first, with the name of the patch for it.
    history: Vec<(Digest, String)>,
    downloads: Vec<(Digest, String)>,
    /// Each patch leads straight to the present list, and not to the next.
    is_merged: bool,
}

impl PatchIndex {
    pub fn take_line(&mut self, line: &[u8]) {
        let Ok(mut line) = str::from_utf8(line) else { return };
        if let Some((field, value)) = line.split_once(':').filter(|_| !line.starts_with(' ')) {
            (self.field, line) = (field.to_ascii_lowercase(), value);
        }
        let mut words = line.split_whitespace();
        let digest = words.next().and_then(|hex| Digest::from_hex(Algorithm::Sha256, hex));
        let is_plain = |name: &&str| name.len() < 256 && !name.contains(['/', '?', '#', '%', '\\']);
        let entry = digest.clone().zip(words.nth(1).filter(is_plain).map(String::from));
        match &*self.field {
            "sha256-current" => self.current = digest.or(self.current.take()),
            "sha256-history" if self.history.len() < MAX_PATCHES => self.history.extend(entry),
            "sha256-download" if self.downloads.len() < MAX_PATCHES => self.downloads.extend(entry),
            "x-patch-precedence" => self.is_merged |= line.trim() == "merged",
            _ => {}
        }
    }

    /// The digest of a patch's file, as it is downloaded.
    pub fn digest_of(&self, file: &str) -> Option<Digest> {
        self.downloads.iter().find(|(_, name)| name == file).map(|(digest, _)| digest.clone())
    }

    /// The files of the patches that bring an unpacked list up to date, in their order.
    pub fn patches_for(&self, list: &Digest) -> Option<Vec<(String, Digest)>> {
        if self.current.as_ref() == Some(list) {
            return Some(Vec::new());
        }
        let first = self.history.iter().rposition(|(former, _)| former == list)?;
        let needed = self.history[first..].iter().take(if self.is_merged { 1 } else { usize::MAX });
        let file = |(_, name): &(_, String)| {
            let file = format!("{name}.gz");
            self.digest_of(&file).map(|digest| (file, digest))
        };
        needed.map(file).collect()
    }
}

/// Replaces the lines from `first` to before `end`, which count from 0.
struct Hunk {
    first: u64,
    end: u64,
    text: Vec<u8>,
}

/// One patch, which is read line by line and then applied to a list as that streams by. A script
/// that is not understood makes a wrong list, which the list's digest shows.
#[derive(Default)]
pub struct Patch {
    /// The last in the file comes first, as in the script.
    hunks: Vec<Hunk>,
    is_in_text: bool,
    memory: usize,
    /// The lines of the list that have passed.
    passed: u64,
}

impl Patch {
    pub fn take_line(&mut self, line: &[u8]) {
        if self.is_in_text {
            self.is_in_text = line != b".\n";
            if let Some(hunk) = self.hunks.last_mut().filter(|_| self.is_in_text) {
                hunk.text.extend(line);
                self.memory += 2 * line.len();
            }
        } else if let Some((hunk, has_text)) = command(line) {
            self.hunks.push(hunk);
            (self.is_in_text, self.memory) = (has_text, self.memory + 2 * size_of::<Hunk>());
        }
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Gives `take` the lines that stand in the place of the list's next one. `None` is its end.
    fn apply(&mut self, line: Option<&[u8]>, take: &mut dyn FnMut(&[u8])) {
        let passed = self.passed;
        while let Some(hunk) = self.hunks.pop_if(|hunk| hunk.end <= passed) {
            hunk.text.split_inclusive(|&byte| byte == b'\n').for_each(&mut *take);
        }
        line.filter(|_| self.hunks.last().is_none_or(|hunk| passed < hunk.first)).map(take);
        self.passed += 1;
    }
}

/// Passes the next line of a list through each patch in turn. `None` is the list's end.
pub fn apply_all(patches: &mut [Patch], line: Option<&[u8]>, take: &mut dyn FnMut(&[u8])) {
    let Some((first, later)) = patches.split_first_mut() else {
        return line.into_iter().for_each(take);
    };
    first.apply(line, &mut |line| apply_all(later, Some(line), take));
    if line.is_none() {
        apply_all(later, None, take);
    }
}

/// `12a`, `3,5c` or `7d`, and whether text follows.
fn command(line: &[u8]) -> Option<(Hunk, bool)> {
    let (&letter, lines) = line.trim_ascii_end().split_last()?;
    let lines = str::from_utf8(lines).ok()?;
    let (first, last) = lines.split_once(',').unwrap_or((lines, lines));
    let (first, end): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
    let first = match letter {
        b'a' => end,
        b'c' | b'd' => first.checked_sub(1)?,
        _ => return None,
    };
    Some((Hunk { first, end, text: Vec::new() }, letter != b'd'))
}
