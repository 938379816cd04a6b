//! The [`Disk`] as a file system, so that the real daemon runs on it.

use std::ffi::OsStr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use fuser::*;

use super::disk::Disk;

pub(super) struct Mounted(pub Arc<Mutex<Disk>>);

const UNCACHED: &Duration = &Duration::ZERO;

fn answer(reply: ReplyEmpty, outcome: Result<(), Errno>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error),
    }
}

impl Mounted {
    fn disk(&self) -> MutexGuard<'_, Disk> {
        self.0.lock().unwrap()
    }

    fn attributes(&self, number: usize) -> FileAttr {
        let inode = &self.disk().inodes[number];
        let (size, time) = (inode.data.len() as u64, inode.changed);
        FileAttr {
            ino: INodeNo(number as u64),
            size,
            blocks: size.div_ceil(512),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: inode.kind,
            perm: inode.mode as u16 & 0o7777,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }

    fn make(&self, parent: INodeNo, name: &OsStr, kind: FileType, mode: u32) -> FileAttr {
        let number = self.disk().add(kind, mode);
        self.disk().inodes[parent.0 as usize].entries.insert(name.into(), number);
        self.attributes(number)
    }
}

impl Filesystem for Mounted {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.disk().inodes[parent.0 as usize].entries.get(name).copied();
        match found {
            Some(number) => reply.entry(UNCACHED, &self.attributes(number), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(UNCACHED, &self.attributes(inode.0 as usize));
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        {
            let inode = &mut self.disk().inodes[inode.0 as usize];
            inode.mode = mode.unwrap_or(inode.mode);
            inode.data.resize(size.map_or(inode.data.len(), |size| size as usize), 0);
        }
        reply.attr(UNCACHED, &self.attributes(inode.0 as usize));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        reply.entry(UNCACHED, &self.make(parent, name, FileType::Socket, mode), Generation(0));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        reply.entry(UNCACHED, &self.make(parent, name, FileType::Directory, mode), Generation(0));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let made = self.make(parent, name, FileType::RegularFile, mode);
        reply.created(UNCACHED, &made, Generation(0), FileHandle(0), FopenFlags::empty());
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer(
            reply,
            self.disk().inodes[parent.0 as usize]
                .entries
                .remove(name)
                .map(drop)
                .ok_or(Errno::ENOENT),
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, parent, name, reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        _: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        answer(
            reply,
            self.disk()
                .rename((parent.0 as usize, name.into()), (new_parent.0 as usize, new_name.into())),
        );
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let disk = self.disk();
        if disk.unreadable.is_some_and(|it| (offset..offset + u64::from(size)).contains(&it)) {
            return reply.error(Errno::EIO);
        }
        let rest = disk.inodes[inode.0 as usize].data.get(offset as usize..).unwrap_or_default();
        reply.data(&rest[..rest.len().min(size as usize)]);
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.disk().write(inode.0 as usize, offset as usize, data) {
            Ok(count) => reply.written(count as u32),
            Err(error) => reply.error(error),
        }
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer(reply, self.disk().sync(inode.0 as usize));
    }

    fn fsyncdir(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer(reply, self.disk().sync(inode.0 as usize));
    }

    /// An entry's place is its inode's number, which stays the same while others are removed.
    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let disk = self.disk();
        let mut entries = Vec::from_iter(
            disk.inodes[inode.0 as usize].entries.iter().map(|(name, &number)| (number, name)),
        );
        entries.sort();
        for (number, name) in entries.into_iter().filter(|(number, _)| *number as u64 > offset) {
            if reply.add(INodeNo(number as u64), number as u64, disk.inodes[number].kind, name) {
                break;
            }
        }
        reply.ok();
    }
}
