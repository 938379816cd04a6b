//! Keeping glibc's allocator from holding on to what a router needs. musl's does not.

#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "nothing safe reaches the allocator's settings")]
mod glibc {
    /// Each arena keeps the peak of its own use, and by default there are eight for each processor.
    const ARENAS: i32 = 1;
    /// Larger blocks come from the kernel, and go back to it. By default the bound grows with use.
    const LARGEST_BLOCK: i32 = 512 * 1024;
    const KEPT_FREE: i32 = 1 << 20;
    /// A freed block that is set aside for its size is not joined to its neighbours.
    const LARGEST_SET_ASIDE: i32 = 0;

    pub(crate) fn be_frugal() {
        for (setting, value) in [
            (libc::M_ARENA_MAX, ARENAS),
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
pub(crate) fn be_frugal() {}

#[cfg(not(target_env = "gnu"))]
pub(crate) fn give_back() {}
