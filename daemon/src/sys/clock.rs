//! Time on a machine whose wall clock may be wrong, jump, or stop in its sleep.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use coopcache_proto::Time;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// 2026-01-01. A wall clock that says an earlier time has not been set.
const PLAUSIBLE_FROM: Duration = Duration::from_secs(1_767_225_600);
/// What is assumed to have passed when there is no telling: longer than all but endless lifetimes.
pub(crate) const UNKNOWN_SPAN: Duration = Duration::from_secs(1 << 30);

/// Tells this run of the kernel from all others.
static BOOT: LazyLock<[u8; 8]> =
    LazyLock::new(|| match std::fs::read("/proc/sys/kernel/random/boot_id") {
        Ok(id) => std::array::from_fn(|i| blake3::hash(&id).as_bytes()[i]),
        Err(_) => coopcache_control::random(),
    });

/// This clock is never set back, and runs on through a suspend.
fn since_boot() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).map(Duration::from).unwrap_or_default()
}

pub(crate) fn now() -> Time {
    Time::START + since_boot()
}

/// Sleeps unless `delay` is zero, for which tokio would still wait for its timer's next tick.
pub(crate) async fn pause(delay: Duration) {
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
}

pub(crate) fn unix_time() -> Option<Duration> {
    SystemTime::UNIX_EPOCH.elapsed().ok().filter(|time| *time >= PLAUSIBLE_FROM)
}

/// The wall clock, if it can be believed.
pub(crate) fn wall() -> Option<SystemTime> {
    unix_time().map(|time| SystemTime::UNIX_EPOCH + time)
}

/// The minutes since local midnight, if the clock can be believed.
#[expect(unsafe_code, reason = "only the C library knows the time zone")]
pub(crate) fn minute_of_day() -> Option<u32> {
    let (now, mut local) =
        (unix_time()?.as_secs().try_into().ok()?, std::mem::MaybeUninit::uninit());
    // SAFETY: both pointers are valid, and the result is null unless `local` has been filled in.
    let local = unsafe { libc::localtime_r(&now, local.as_mut_ptr()).as_ref() }?;
    (local.tm_hour * 60 + local.tm_min).try_into().ok()
}

/// What to add to an error that a wrong clock may have caused.
pub(crate) fn caveat() -> &'static str {
    if unix_time().is_none() { " (this machine's clock is not set)" } else { "" }
}

/// A moment that can be stored.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    boot: [u8; 8],
    since_boot: Duration,
    unix_time: Option<Duration>,
}

impl Stamp {
    pub(crate) fn now() -> Self {
        Self { boot: *BOOT, since_boot: since_boot(), unix_time: unix_time() }
    }

    pub(crate) fn elapsed(&self) -> Duration {
        // Every hit asks for an age, and within one boot the wall clock need not be read.
        let unix_time = (self.boot != *BOOT).then(unix_time).flatten();
        self.until(&Self { boot: *BOOT, since_boot: since_boot(), unix_time })
    }

    /// Whether this moment is before `other`. If that cannot be told, it is taken to be.
    pub(crate) fn precedes(&self, other: &Self) -> bool {
        match self.boot == other.boot {
            true => self.since_boot < other.since_boot,
            false => self.elapsed() >= other.elapsed(),
        }
    }

    /// The wall clock is consulted only across a reboot.
    fn until(&self, later: &Self) -> Duration {
        let times = match self.boot == later.boot {
            true => Some((self.since_boot, later.since_boot)),
            false => self.unix_time.zip(later.unix_time),
        };
        times.and_then(|(start, end)| end.checked_sub(start)).unwrap_or(UNKNOWN_SPAN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stamp(boot: u8, since_boot: u64, unix_time: Option<u64>) -> Stamp {
        Stamp {
            boot: [boot; 8],
            since_boot: Duration::from_secs(since_boot),
            unix_time: unix_time.map(Duration::from_secs),
        }
    }

    #[test]
    fn only_a_reboot_makes_age_depend_on_the_wall_clock() {
        let stored = stamp(1, 100, Some(5000));
        assert_eq!(stored.until(&stamp(1, 130, Some(99_999))).as_secs(), 30);
        assert_eq!(stored.until(&stamp(2, 10, Some(5060))).as_secs(), 60);
        assert_eq!(stored.until(&stamp(2, 10, Some(4000))), UNKNOWN_SPAN);
        assert_eq!(stored.until(&stamp(2, 10, None)), UNKNOWN_SPAN);
    }
}
