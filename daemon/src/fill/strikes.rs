//! The sources that one download has found wanting.

use std::collections::BTreeMap;

use coopcache_control::messages::Event;
use coopcache_proto::transfer::Refusal;
use coopcache_proto::{Impatience, NodeId, ObjectKey, Patience, Source};
use tracing::warn;

use crate::daemon::Daemon;
use crate::peer::PeerError;

const MAX_REMEMBERED: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Strike {
    /// It may have been the radio, so the source gets another try.
    Mishap,
    SecondMishap,
    SlowUplink(u64),
    Out,
}

#[derive(Default)]
pub(crate) struct Strikes(BTreeMap<NodeId, Strike>);

impl Strikes {
    /// Starts with the members that had a part in a wrong copy of the object.
    pub(crate) fn new(daemon: &Daemon, key: ObjectKey) -> Self {
        Self(daemon.suspects.of(key).into_iter().map(|node| (node, Strike::Out)).collect())
    }

    pub(crate) fn note(&mut self, daemon: &Daemon, url: &str, source: &Source, error: &PeerError) {
        let strike = match error {
            PeerError::Impatient(Impatience::SlowUplink { rate }) => Strike::SlowUplink(*rate),
            PeerError::Impatient(Impatience::Stalled) if source.claimant => Strike::Out,
            PeerError::DeadEnd => Strike::Out,
            PeerError::Declined(reason) => {
                daemon.stats.decline(reason);
                Strike::Out
            }
            PeerError::BadChunk(_) | PeerError::Breach(_) => {
                warn!("not taking {url:?} from member {:.8}: {error}", source.node);
                daemon.stats.decline(error);
                Strike::Out
            }
            _ if self.0.contains_key(&source.node) => Strike::SecondMishap,
            _ => Strike::Mishap,
        };
        if self.0.len() < MAX_REMEMBERED {
            self.0.insert(source.node, strike);
        }
        if matches!(
            error,
            PeerError::Connection(_)
                | PeerError::Impatient(Impatience::Stalled)
                | PeerError::Refused(Refusal::Unreachable)
        ) {
            daemon.member.with(|node, now| node.transfer_failed(now, source));
        }
        // Coming to the end of a partial copy is no news.
        if !matches!(error, PeerError::Refused(Refusal::Missing)) {
            daemon.stats.report(|| Event::SourceDropped {
                url: url.to_owned(),
                node: source.node.to_string(),
                reason: error.to_string(),
            });
        }
    }

    pub(crate) fn to_avoid(&self) -> Vec<NodeId> {
        self.0
            .iter()
            .filter(|(_, strike)| **strike != Strike::Mishap)
            .map(|(node, _)| *node)
            .collect()
    }

    pub(super) fn forget_mishaps(&mut self) {
        self.0.retain(|_, strike| !matches!(strike, Strike::Mishap | Strike::SecondMishap));
    }

    /// Takes back the fetchers that are good enough beside our own rate. Returns whether there were any.
    pub(crate) fn forgive_slow(&mut self, own_rate: Option<f64>) -> bool {
        let (before, patience) = (self.0.len(), Patience::new(own_rate));
        self.0.retain(
            |_, strike| !matches!(*strike, Strike::SlowUplink(rate) if patience.tolerates(rate)),
        );
        self.0.len() < before
    }
}
