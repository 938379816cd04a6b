//! The seam behind `search.scheme`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{QueryStep, Regions};
use crate::catalog::Catalog;
use crate::mesh::{Mesh, Notes};
use crate::wire::Message;
use crate::{Name, Tag, Time};

/// Makes [`SearchScheme`] of a list of names and implementations.
macro_rules! schemes {
    ($($(#[$mark:meta])? $name:ident => $scheme:expr,)+) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(rename_all = "lowercase")]
        pub enum SearchScheme { $($(#[$mark])? $name,)+ }

        impl SearchScheme {
            pub const ALL: &[Self] = &[$(Self::$name,)+];

            pub(super) fn start(self) -> Box<dyn Scheme> {
                match self { $(Self::$name => Box::new($scheme),)+ }
            }
        }
    };
}

// Beacons name a scheme by its position, so a new one goes at the end.
schemes! {
    Ring => super::ring::Ring,
    #[default] Index => super::index::Index::new(),
    Region => super::region::ByRegion,
}

/// What a scheme may look at when it plans a search.
pub(super) struct Planning<'a> {
    pub name: &'a Name,
    pub mesh: &'a Mesh,
    pub catalog: &'a Catalog,
    pub regions: &'a Regions,
    /// The time allowed for a round trip over one hop.
    pub hop_time: Duration,
    /// All members in reach run this scheme, and the asker has the origin to fall back on.
    pub may_conclude: bool,
}

/// What a scheme may use when it makes this node's objects known.
pub(super) struct SchemeContext<'a> {
    pub now: Time,
    pub mesh: &'a mut Mesh,
    pub catalog: &'a Catalog,
    pub regions: &'a mut Regions,
}

/// A way of knowing where objects are, so that a search need not flood the mesh.
///
/// A scheme only gives hints. The ring follows any plan that is not conclusive, and answers, trust
/// and the election of a fetcher are the same under all schemes. So a wrong hint costs time, and a
/// wrong conclusion one download. Every table that other members can grow must have a bound.
///
/// The defaults are those of a scheme that knows nothing. A new mesh key starts a new instance.
pub(super) trait Scheme: Send {
    /// The queries to send before the ring, and whether their failure shows that nobody has the
    /// object. That must be false unless `may_conclude` is true.
    fn plan(&self, _: &Planning) -> (Vec<QueryStep>, bool) {
        (Vec::new(), false)
    }

    /// Whether to call [`Self::review_own`], for which the catalogue must keep a journal.
    fn follows_holdings(&self) -> bool {
        false
    }

    /// An object has come into this node's cache or left it, or its demand has grown.
    fn review_own(&mut self, _: SchemeContext, _: &Name) {}

    /// The records for the next beacon, and whether more are waiting.
    fn advert(&mut self, _: SchemeContext) -> (Vec<Vec<u8>>, bool) {
        (Vec::new(), false)
    }

    /// Takes a neighbour's record that no other part of the node knows.
    fn take_message(&mut self, _: Time, _: &mut Mesh, _sender: Tag, _: &Message) {}

    /// Whether this node has made all its objects known.
    fn is_ready(&self, _: Time, _: &Regions) -> bool {
        false
    }

    /// Whether all that a neighbour has made known has arrived here.
    fn has_caught_up(&self, _: &Notes) -> bool {
        true
    }

    /// Whether this node has read all the summaries that it knows of.
    fn has_read_summaries(&self) -> bool {
        true
    }

    /// Whether a member within reach makes its objects known by a summary.
    fn uses_summaries(&self) -> bool {
        false
    }

    /// The next hop towards the nearest holder, and its distance.
    fn way_to(&self, _: &Name) -> Option<(Tag, u8)> {
        None
    }

    /// A query has found nothing where [`Self::way_to`] led it.
    fn found_nothing(&mut self, _: Time, _: &mut Mesh, _: &Name) {}

    /// The query that tells the mesh that this node fetches the object, after a search by ring.
    fn registration(&self, _: &Mesh, _: &Name, _hop_time: Duration) -> Option<QueryStep> {
        None
    }

    /// Whether positions and regions take part. The neighbours must then have the same table.
    fn is_geographic(&self) -> bool {
        false
    }

    /// How many entries the scheme keeps, for `coopctl status`.
    fn len(&self, regions: &Regions) -> usize {
        regions.len()
    }
}
