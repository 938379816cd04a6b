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

    /// `always`, `22:30-06:00`, or `1-5`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let minute = |time: &str| {
            let (hours, minutes) = time.trim().split_once(':').unwrap_or((time.trim(), "0"));
            let (hours, minutes): (u8, u8) = (hours.parse().ok()?, minutes.parse().ok()?);
            Some(u32::from(hours) * 60 + u32::from(minutes))
                .filter(|&all| minutes < 60 && all <= DAY)
        };
        let Some((from, to)) = text.split_once(['-', '–']) else {
            return (text == "always").then_some(Self::ALWAYS);
        };
        let (from, to) = (minute(from)?, minute(to)?);
        (from != to)
            .then(|| Self { from, length: if from < to { to - from } else { to + DAY - from } })
    }

    pub fn is_always(&self) -> bool {
        self.length == DAY
    }

    pub fn contains(&self, minute: u32) -> bool {
        (minute + DAY - self.from) % DAY < self.length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_may_run_past_midnight() {
        let night = Hours::parse("22:30 - 6").unwrap();
        assert_eq!(
            [1349, 1350, 0, 359, 360].map(|minute| night.contains(minute)),
            [false, true, true, true, false]
        );
        assert!(Hours::parse("0-24").unwrap().is_always());
        assert_eq!(["3-3", "25-2", "1:60-3", "night"].map(Hours::parse), [None; 4]);
    }
}
