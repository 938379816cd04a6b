//! A part of the day.

const DAY: u32 = 24 * 60;

/// In minutes after midnight. It may run past the next one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hours {
    from: u32,
    length: u32,
}

impl Hours {
    pub(super) const ALWAYS: Self = Self { from: 0, length: DAY };

    pub const NEVER: Self = Self { from: 0, length: 0 };

    /// `always`, `never`, `22:30-06:00`, or `1-5`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let minute = |time: &str| {
            let (hours, minutes) = time.trim().split_once(':').unwrap_or((time.trim(), "0"));
            let (hours, minutes): (u8, u8) = (hours.parse().ok()?, minutes.parse().ok()?);
            Some(u32::from(hours) * 60 + u32::from(minutes))
                .filter(|&all| minutes < 60 && all <= DAY)
        };
        let Some((from, to)) = text.split_once(['-', '–']) else {
            return [("always", Self::ALWAYS), ("never", Self::NEVER)]
                .into_iter()
                .find_map(|(word, hours)| (text == word).then_some(hours));
        };
        let (from, to) = (minute(from)?, minute(to)?);
        (from != to)
            .then(|| Self { from, length: if from < to { to - from } else { to + DAY - from } })
    }

    /// `minute` is `None` while the time of day is not known.
    pub fn contains(&self, minute: Option<u32>) -> bool {
        minute.map_or(self.length == DAY, |minute| (minute + DAY - self.from) % DAY < self.length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_may_run_past_midnight() {
        let night = Hours::parse("22:30 - 6").unwrap();
        assert_eq!(
            [1349, 1350, 0, 359, 360].map(|minute| night.contains(Some(minute))),
            [false, true, true, true, false]
        );
        assert!(Hours::parse("0-24").unwrap().contains(None) && !night.contains(None));
        assert!(!Hours::parse("never").unwrap().contains(Some(0)));
        assert_eq!(["3-3", "25-2", "1:60-3", "night"].map(Hours::parse), [None; 4]);
    }
}
