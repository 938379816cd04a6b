//! How much memory the daemon may use, and keeping the allocator from holding on to more.

use std::fs;
use std::path::Path;

use nix::sys::resource::{Resource, getrlimit};

use super::MEMORY;

const LARGEST_DEFAULT: u64 = 256 << 20;
const LEAST: u64 = 8 << 20;

/// The least of the limits on this process, and on each control group that it is in.
pub(crate) fn limit() -> u64 {
    let own = [Resource::RLIMIT_AS, Resource::RLIMIT_DATA]
        .map(|it| getrlimit(it).ok().map(|(soft, _)| soft));
    let mut limits = Vec::from_iter(own.into_iter().flatten());
    for line in fs::read_to_string("/proc/self/cgroup").unwrap_or_default().lines() {
        let (root, files, group) = match Vec::from_iter(line.splitn(3, ':'))[..] {
            [_, "", group] => ("/sys/fs/cgroup", &["memory.max", "memory.high"][..], group),
            [_, "memory", group] => {
                ("/sys/fs/cgroup/memory", &["memory.limit_in_bytes"][..], group)
            }
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let texts = files
                .iter()
                .filter_map(|file| fs::read_to_string(Path::new(root).join(group).join(file)).ok());
            limits.extend(texts.filter_map(|text| text.trim().parse::<u64>().ok()));
        }
    }
    limits.into_iter().min().unwrap_or(u64::MAX)
}

/// The rest of a limit is left to the code, the stacks and the index of objects.
pub(crate) fn set_budget(configured: Option<u64>) {
    let suitable = || {
        let installed = nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |it| it.ram_total());
        (installed / 8).min(limit() / 8 * 3).clamp(LEAST, LARGEST_DEFAULT)
    };
    MEMORY.resize(configured.unwrap_or_else(suitable).try_into().unwrap_or(usize::MAX / 2));
}

/// glibc keeps what a router needs unless it is told otherwise. musl does not.
#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "nothing safe reaches the allocator's settings")]
mod glibc {
    /// Larger blocks come from the kernel, and go back to it. By default the bound grows with use.
    const LARGEST_BLOCK: i32 = 512 * 1024;
    const KEPT_FREE: i32 = 1 << 20;
    /// A freed block that is set aside for its size is not joined to its neighbours.
    const LARGEST_SET_ASIDE: i32 = 0;

    /// Each arena keeps the peak of its own use, and by default there are eight for each processor.
    pub(crate) fn be_frugal(arenas: u8) {
        for (setting, value) in [
            (libc::M_ARENA_MAX, arenas.into()),
            (libc::M_MMAP_THRESHOLD, LARGEST_BLOCK),
            (libc::M_TRIM_THRESHOLD, KEPT_FREE),
            (libc::M_MXFAST, LARGEST_SET_ASIDE),
        ] {
            // SAFETY: it takes two numbers, and is called before there is a second thread.
            unsafe { libc::mallopt(setting, value) };
        }
    }

    pub(crate) fn give_back() {
        // SAFETY: it only returns free pages to the kernel, under the allocator's own locks.
        unsafe { libc::malloc_trim(0) };
    }
}

#[cfg(target_env = "gnu")]
pub(crate) use glibc::{be_frugal, give_back};

#[cfg(not(target_env = "gnu"))]
pub(crate) fn be_frugal(_arenas: u8) {}

#[cfg(not(target_env = "gnu"))]
pub(crate) fn give_back() {}
