//! Correcting the forecast where it is seen to be wrong.
//!
//! A sum of traces can only rise with each past request. But machines that have installed a package
//! never ask for it again, so an old version that all have had is worth less than one that few
//! have. Objects are therefore classed by their age and their number of requests, and each class's
//! forecast is scaled by the ratio of the requests that came to those that were foretold.

use super::RequestStream;
use super::reuse::Trails;

/// Ages are classed by their power of two, from this one on. Younger objects are never the ones to go.
const FIRST_AGE: u32 = 8;
const AGES: usize = 14;
/// Numbers of requests are classed in the same way.
const COUNTS: usize = 6;
/// A class is taken to be foretold rightly until about this many requests have shown otherwise.
const DOUBT: f32 = 4.0;

#[derive(Clone, Copy, Default)]
struct Score {
    foretold: f32,
    came: f32,
}

/// Indexed by [`RequestStream`], then by the classes of count and age.
#[derive(Default)]
pub(super) struct Calibration([[[Score; AGES]; COUNTS]; 2]);

/// For this node's own requests, what counts is whether it has asked before.
fn class(
    stream: RequestStream,
    trails @ [own, heard]: &Trails,
    clock: u64,
) -> Option<(usize, usize)> {
    let last = Some(own.at.max(heard.at)).filter(|&at| at > 0)?;
    let age = clock.saturating_sub(last).checked_ilog2()?.checked_sub(FIRST_AGE)? as usize;
    let count = match stream {
        RequestStream::Own => usize::from(own.at > 0),
        RequestStream::Heard => {
            let repeats: f32 = trails.iter().map(|trail| trail.repeats()).sum();
            (repeats.round() as u32).saturating_add(1).ilog2() as usize
        }
    };
    Some((count.min(COUNTS - 1), age.min(AGES - 1)))
}

impl Calibration {
    pub(super) fn factor(&self, stream: RequestStream, trails: &Trails, clock: u64) -> f64 {
        class(stream, trails, clock).map_or(1.0, |(count, age)| {
            let Score { foretold, came } = self.0[stream as usize][count][age];
            f64::from((came + DOUBT) / (foretold + DOUBT))
        })
    }

    pub(super) fn note(
        &mut self,
        stream: RequestStream,
        trails: &Trails,
        clock: u64,
        foretold: f64,
        came: bool,
    ) {
        if let Some((count, age)) = class(stream, trails, clock) {
            let score = &mut self.0[stream as usize][count][age];
            score.foretold += foretold as f32;
            score.came += f32::from(came);
        }
    }

    pub(super) fn fade(&mut self) {
        for score in self.0.as_flattened_mut().as_flattened_mut() {
            (score.foretold, score.came) = (score.foretold / 2.0, score.came / 2.0);
        }
    }
}
