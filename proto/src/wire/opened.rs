//! A datagram, unsealed and decoded.

use super::*;
use crate::codec::Malformed;
use crate::fetch::LineNews;
use crate::identity::Statement;
use crate::{RegionTable, Signed};

/// Nothing in it is believed yet, but that a member sealed it.
pub struct Opened {
    pub(crate) header: Header,
    /// Those of the records that this version knows.
    pub(crate) messages: Vec<Result<Message, Malformed>>,
}

pub(crate) enum Message {
    Beacon(Beacon),
    Challenge(Challenge),
    Response(Response),
    Goodbye,
    Hits(Hits),
    Carrier(Carrier, Box<Contents>),
    Roster(RosterDigest),
    Room(Room),
    Gift(Box<Unchecked<Gift>>),
    GiftReply(GiftReply),
    ReportsKnown(ReportsKnown),
    ReportsWanted(ReportsWanted),
    Contacts(Box<Unchecked<Contacts>>),
    Stance(Stance),
    IndexNews(IndexNews),
    IndexWanted(IndexWanted),
    Regions(Box<Unchecked<RegionTable>>),
    MapWanted(MapWanted),
    Rules(Box<Rules>),
}

/// A statement, and the signature that has yet to be checked.
pub(crate) struct Unchecked<T> {
    pub says: T,
    pub signed: Signed<T>,
}

/// The records of a carrier.
#[derive(Default)]
pub(crate) struct Contents {
    pub query: Option<Query>,
    pub claim: Option<Unchecked<Claim>>,
    pub answer: Option<Unchecked<Answer>>,
    pub duplicate: Option<Unchecked<Duplicate>>,
    pub report: Option<ChangeReport>,
    pub polled: Option<Polled>,
    pub pointer: Option<Pointer>,
    pub fence: Option<Fence>,
    pub errand: Option<Errand>,
}

/// A record that has its carrier to itself, but for a fence.
pub(crate) enum Errand {
    Keys(Keys),
    Poll(Poll),
    Call(Unchecked<Call>),
    MapPiece(MapPiece),
    Parcel(Parcel),
    Firewall(FirewallErrand),
    Line(Unchecked<LineNews>),
}

impl Opened {
    pub(super) fn decode(plain: &[u8]) -> Result<Self, Malformed> {
        let all = records(plain)?;
        let (first, rest) =
            all.split_first().filter(|it| it.0.kind == Kind::HEADER).ok_or(Malformed)?;
        let messages = rest.iter().filter_map(|record| Message::decode(record).transpose());
        Ok(Self { header: first.decode()?, messages: messages.collect() })
    }

    /// Whether it carries a report of a change, or a poll for one, or the answer.
    pub fn is_about_changes(&self) -> bool {
        let is_so = |it: &Contents| {
            it.report.is_some() || it.polled.is_some() || matches!(it.errand, Some(Errand::Poll(_)))
        };
        self.sound_messages().any(|message| matches!(message, Message::Carrier(_, it) if is_so(it)))
    }

    /// Whether it belongs to a round of replication.
    pub fn is_about_replicas(&self) -> bool {
        let is_so = |it: &Contents| {
            matches!(it.errand, Some(Errand::Call(_) | Errand::MapPiece(_) | Errand::Parcel(_)))
        };
        self.sound_messages().any(|message| matches!(message, Message::Carrier(_, it) if is_so(it)))
    }

    pub(crate) fn sound_messages(&self) -> impl Iterator<Item = &Message> {
        self.messages.iter().flatten()
    }
}

impl Message {
    fn decode(record: &Record) -> Result<Option<Self>, Malformed> {
        Ok(Some(match record.kind {
            Kind::BEACON => Self::Beacon(record.decode()?),
            Kind::CHALLENGE => Self::Challenge(record.decode()?),
            Kind::RESPONSE => Self::Response(record.decode()?),
            Kind::GOODBYE => Self::Goodbye,
            Kind::HITS => Self::Hits(record.decode()?),
            Kind::CARRIER => {
                let carrier: Carrier = record.decode()?;
                let contents = Contents::decode(&carrier.records)?;
                Self::Carrier(carrier, Box::new(contents))
            }
            Kind::ROSTER => Self::Roster(record.decode()?),
            Kind::ROOM => Self::Room(record.decode()?),
            Kind::GIFT => Self::Gift(Box::new(Unchecked::new(record.decode()?)?)),
            Kind::GIFT_REPLY => Self::GiftReply(record.decode()?),
            Kind::REPORTS_KNOWN => Self::ReportsKnown(record.decode()?),
            Kind::REPORTS_WANTED => Self::ReportsWanted(record.decode()?),
            Kind::CONTACTS => Self::Contacts(Box::new(Unchecked::new(record.decode()?)?)),
            Kind::STANCE => Self::Stance(record.decode()?),
            Kind::INDEX_NEWS => Self::IndexNews(record.decode()?),
            Kind::INDEX_WANTED => Self::IndexWanted(record.decode()?),
            Kind::REGIONS => Self::Regions(Box::new(Unchecked::new(record.decode()?)?)),
            Kind::MAP_WANTED => Self::MapWanted(record.decode()?),
            Kind::RULES => Self::Rules(Box::new(record.decode()?)),
            _ => return Ok(None),
        }))
    }
}

impl Contents {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut contents = Self::default();
        for record in records(bytes)? {
            match record.kind {
                Kind::QUERY => contents.query = Some(record.decode()?),
                Kind::CLAIM => contents.claim = Some(Unchecked::new(record.decode()?)?),
                Kind::ANSWER => contents.answer = Some(Unchecked::new(record.decode()?)?),
                Kind::DUPLICATE => contents.duplicate = Some(Unchecked::new(record.decode()?)?),
                Kind::REPORT => contents.report = Some(record.decode()?),
                Kind::POLLED => contents.polled = Some(record.decode()?),
                Kind::POINTER => contents.pointer = Some(record.decode()?),
                Kind::FENCE => contents.fence = Some(record.decode()?),
                _ => contents.errand = Errand::decode(&record)?.or(contents.errand),
            }
        }
        Ok(contents)
    }
}

impl Errand {
    fn decode(record: &Record) -> Result<Option<Self>, Malformed> {
        use FirewallErrand as Of;
        Ok(Some(match record.kind {
            Kind::KEYS => Self::Keys(record.decode()?),
            Kind::POLL => Self::Poll(record.decode()?),
            Kind::CALL => Self::Call(Unchecked::new(record.decode()?)?),
            Kind::MAP_PIECE => Self::MapPiece(record.decode()?),
            Kind::PARCEL => Self::Parcel(record.decode()?),
            Kind::LINE => Self::Line(Unchecked::new(record.decode()?)?),
            Kind::RULES => Self::Firewall(Of::Rules(record.decode()?)),
            Kind::RULES_WANTED => Self::Firewall(Of::RulesWanted(record.decode()?)),
            Kind::ROUND_WANTED => Self::Firewall(Of::RoundWanted(record.decode()?)),
            Kind::WARRANT => Self::Firewall(Of::Warrant(Unchecked::new(record.decode()?)?)),
            Kind::REVOCATION => Self::Firewall(Of::Revocation(Unchecked::new(record.decode()?)?)),
            _ => return Ok(None),
        }))
    }
}

impl<T: Statement> Unchecked<T> {
    fn new(signed: Signed<T>) -> Result<Self, Malformed> {
        Ok(Self { says: signed.unverified()?, signed })
    }
}
