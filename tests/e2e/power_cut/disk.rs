//! A disk in memory that fails when it is told to, and knows what a power cut would leave of it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use fuser::{Errno, FileType};

/// What a disk writes whole or not at all.
const SECTOR: usize = 512;
pub(super) const ROOT: usize = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    /// The step fails. A sync that fails forgets what it was to write, as Linux does.
    Fails,
    /// The disk fills up in the middle of the step.
    CutShort,
    PowerCut,
}

pub(super) struct Inode {
    pub kind: FileType,
    pub mode: u32,
    pub changed: SystemTime,
    pub data: Vec<u8>,
    pub entries: BTreeMap<OsString, usize>,
    synced_data: Vec<u8>,
    synced_entries: BTreeMap<OsString, usize>,
    unsynced: Vec<(usize, Vec<u8>)>,
}

/// Each path, with a file's bytes or with `None` for a folder.
pub(super) type Tree = Vec<(PathBuf, Option<Vec<u8>>)>;

pub(super) struct Disk {
    pub inodes: Vec<Inode>,
    /// The writes, syncs and renames so far.
    pub steps: usize,
    /// No read of any file succeeds that covers this offset.
    pub unreadable: Option<u64>,
    fault: (usize, Fault),
    is_full: bool,
    random: fastrand::Rng,
    /// What was left when the power went.
    left: Option<Tree>,
}

fn put(data: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    data.resize(data.len().max(offset + bytes.len()), 0);
    data[offset..offset + bytes.len()].copy_from_slice(bytes);
}

impl Disk {
    /// A disk that holds a copy of `folder`, and on which step number `step` goes wrong.
    pub(super) fn of(folder: &Path, step: usize, fault: Fault) -> Self {
        let random = fastrand::Rng::with_seed(step as u64);
        let mut disk = Self {
            inodes: Vec::new(),
            steps: 0,
            unreadable: None,
            fault: (step, fault),
            is_full: false,
            random,
            left: None,
        };
        disk.add(FileType::Directory, 0);
        disk.load(folder);
        disk
    }

    fn load(&mut self, path: &Path) -> usize {
        let number = self
            .add(if path.is_dir() { FileType::Directory } else { FileType::RegularFile }, 0o700);
        let entries = fs::read_dir(path).into_iter().flatten().flatten();
        let entries =
            BTreeMap::from_iter(entries.map(|it| (it.file_name(), self.load(&it.path()))));
        let (inode, data) = (&mut self.inodes[number], fs::read(path).unwrap_or_default());
        (inode.synced_data, inode.synced_entries) = (data.clone(), entries.clone());
        (inode.data, inode.entries) = (data, entries);
        number
    }

    pub(super) fn add(&mut self, kind: FileType, mode: u32) -> usize {
        let (data, entries, synced_data, synced_entries, unsynced) = Default::default();
        let changed = SystemTime::now();
        self.inodes.push(Inode {
            kind,
            mode,
            changed,
            data,
            entries,
            synced_data,
            synced_entries,
            unsynced,
        });
        self.inodes.len() - 1
    }

    /// Counts a step, and returns what goes wrong with it.
    fn step(&mut self) -> Result<Option<Fault>, Errno> {
        if self.left.is_some() {
            return Err(Errno::EIO);
        }
        if std::mem::take(&mut self.is_full) {
            return Err(Errno::ENOSPC);
        }
        self.steps += 1;
        Ok((self.steps == self.fault.0).then_some(self.fault.1))
    }

    fn fail(&mut self, fault: Fault) -> Errno {
        if fault == Fault::PowerCut {
            self.left = Some(self.cut_power());
        }
        if fault == Fault::CutShort { Errno::ENOSPC } else { Errno::EIO }
    }

    pub(super) fn write(
        &mut self,
        number: usize,
        offset: usize,
        bytes: &[u8],
    ) -> Result<usize, Errno> {
        let fault = self.step()?;
        let bytes = match fault {
            Some(Fault::Fails) => &[],
            Some(Fault::CutShort) => &bytes[..bytes.len() / 2],
            _ => bytes,
        };
        let inode = &mut self.inodes[number];
        if !bytes.is_empty() {
            put(&mut inode.data, offset, bytes);
            inode.unsynced.push((offset, bytes.into()));
            inode.changed = SystemTime::now();
        }
        self.is_full = fault == Some(Fault::CutShort) && !bytes.is_empty();
        fault.filter(|_| !self.is_full).map_or(Ok(bytes.len()), |fault| Err(self.fail(fault)))
    }

    pub(super) fn sync(&mut self, number: usize) -> Result<(), Errno> {
        if let Some(fault) = self.step()? {
            self.inodes[number].unsynced.retain(|_| fault != Fault::Fails);
            return Err(self.fail(fault));
        }
        let inode = &mut self.inodes[number];
        for (offset, bytes) in std::mem::take(&mut inode.unsynced) {
            put(&mut inode.synced_data, offset, &bytes);
        }
        inode.synced_data.resize(inode.data.len(), 0);
        inode.synced_entries = inode.entries.clone();
        Ok(())
    }

    pub(super) fn rename(
        &mut self,
        from: (usize, OsString),
        to: (usize, OsString),
    ) -> Result<(), Errno> {
        if let Some(fault) = self.step()? {
            return Err(self.fail(fault));
        }
        let moved = self.inodes[from.0].entries.remove(&from.1).ok_or(Errno::ENOENT)?;
        self.inodes[to.0].entries.insert(to.1, moved);
        Ok(())
    }

    /// What was synced, and by chance none or some of the sectors and folders that were not.
    pub(super) fn cut_power(&mut self) -> Tree {
        if let Some(left) = self.left.clone() {
            return left;
        }
        let chance = [0.0, 0.5, 0.98][self.random.usize(..3)];
        let (mut tree, mut open) = (Tree::new(), vec![(PathBuf::new(), ROOT)]);
        while let Some((path, number)) = open.pop() {
            let (inode, mut is_lucky) = (&self.inodes[number], || self.random.f64() < chance);
            if inode.kind == FileType::Directory {
                let entries = if is_lucky() { &inode.entries } else { &inode.synced_entries };
                open.extend(entries.iter().map(|(name, &number)| (path.join(name), number)));
                tree.push((path, None));
            } else if inode.kind == FileType::RegularFile {
                let mut data = inode.synced_data.clone();
                if is_lucky() {
                    data.resize(inode.data.len(), 0);
                }
                for (offset, bytes) in &inode.unsynced {
                    let (first, rest) = bytes.split_at((SECTOR - offset % SECTOR).min(bytes.len()));
                    let mut at = *offset;
                    for sector in [first].into_iter().chain(rest.chunks(SECTOR)) {
                        if is_lucky() {
                            put(&mut data, at, sector);
                        }
                        at += sector.len();
                    }
                }
                tree.push((path, Some(data)));
            }
        }
        tree
    }
}
