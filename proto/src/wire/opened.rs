//! A datagram, unsealed and decoded.

use super::LineNews;
use super::*;
use crate::codec::Malformed;
use crate::security::Statement;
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
    MoveOffer(Box<Unchecked<MoveOffer>>),
    MoveReply(MoveReply),
    ReportsKnown(ReportsKnown),
    ReportsWanted(ReportsWanted),
    Contacts(Box<Unchecked<Contacts>>),
    AdvertisedSchemes(AdvertisedSchemes),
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
    pub payload: Option<Payload>,
}

/// A record that has its carrier to itself, but for a fence.
pub(crate) enum Payload {
    Keys(Keys),
    Poll(Poll),
    RoundCall(Unchecked<RoundCall>),
    MapPiece(MapPiece),
    Parcel(Parcel),
    Firewall(FirewallMessage),
    Line(Unchecked<LineNews>),
}

impl Opened {
    pub(super) fn decode(plain: &[u8]) -> Result<Self, Malformed> {
        let all = records(plain)?;
        let (first, rest) =
            all.split_first().filter(|it| it.0.kind == RecordKind::HEADER).ok_or(Malformed)?;
        let messages = rest.iter().filter_map(|record| Message::decode(record).transpose());
        Ok(Self { header: first.decode()?, messages: messages.collect() })
    }

    /// Whether it carries a report of a change, or a poll for one, or the answer.
    pub fn is_about_changes(&self) -> bool {
        let is_so = |it: &Contents| {
            it.report.is_some()
                || it.polled.is_some()
                || matches!(it.payload, Some(Payload::Poll(_)))
        };
        self.sound_messages().any(|message| matches!(message, Message::Carrier(_, it) if is_so(it)))
    }

    /// Whether it belongs to a round of replication.
    pub fn is_about_replicas(&self) -> bool {
        let is_so = |it: &Contents| {
            matches!(
                it.payload,
                Some(Payload::RoundCall(_) | Payload::MapPiece(_) | Payload::Parcel(_))
            )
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
            RecordKind::BEACON => Self::Beacon(record.decode()?),
            RecordKind::CHALLENGE => Self::Challenge(record.decode()?),
            RecordKind::RESPONSE => Self::Response(record.decode()?),
            RecordKind::GOODBYE => Self::Goodbye,
            RecordKind::HITS => Self::Hits(record.decode()?),
            RecordKind::CARRIER => {
                let carrier: Carrier = record.decode()?;
                let contents = Contents::decode(&carrier.records)?;
                Self::Carrier(carrier, Box::new(contents))
            }
            RecordKind::ROSTER => Self::Roster(record.decode()?),
            RecordKind::ROOM => Self::Room(record.decode()?),
            RecordKind::MOVE_OFFER => Self::MoveOffer(Box::new(Unchecked::new(record.decode()?)?)),
            RecordKind::MOVE_REPLY => Self::MoveReply(record.decode()?),
            RecordKind::REPORTS_KNOWN => Self::ReportsKnown(record.decode()?),
            RecordKind::REPORTS_WANTED => Self::ReportsWanted(record.decode()?),
            RecordKind::CONTACTS => Self::Contacts(Box::new(Unchecked::new(record.decode()?)?)),
            RecordKind::SCHEMES => Self::AdvertisedSchemes(record.decode()?),
            RecordKind::INDEX_NEWS => Self::IndexNews(record.decode()?),
            RecordKind::INDEX_WANTED => Self::IndexWanted(record.decode()?),
            RecordKind::REGIONS => Self::Regions(Box::new(Unchecked::new(record.decode()?)?)),
            RecordKind::MAP_WANTED => Self::MapWanted(record.decode()?),
            RecordKind::RULES => Self::Rules(Box::new(record.decode()?)),
            _ => return Ok(None),
        }))
    }
}

impl Contents {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut contents = Self::default();
        for record in records(bytes)? {
            match record.kind {
                RecordKind::QUERY => contents.query = Some(record.decode()?),
                RecordKind::CLAIM => contents.claim = Some(Unchecked::new(record.decode()?)?),
                RecordKind::ANSWER => contents.answer = Some(Unchecked::new(record.decode()?)?),
                RecordKind::DUPLICATE => {
                    contents.duplicate = Some(Unchecked::new(record.decode()?)?)
                }
                RecordKind::REPORT => contents.report = Some(record.decode()?),
                RecordKind::POLLED => contents.polled = Some(record.decode()?),
                RecordKind::POINTER => contents.pointer = Some(record.decode()?),
                RecordKind::FENCE => contents.fence = Some(record.decode()?),
                _ => contents.payload = Payload::decode(&record)?.or(contents.payload),
            }
        }
        Ok(contents)
    }
}

impl Payload {
    fn decode(record: &Record) -> Result<Option<Self>, Malformed> {
        use FirewallMessage as Of;
        Ok(Some(match record.kind {
            RecordKind::KEYS => Self::Keys(record.decode()?),
            RecordKind::POLL => Self::Poll(record.decode()?),
            RecordKind::CALL => Self::RoundCall(Unchecked::new(record.decode()?)?),
            RecordKind::MAP_PIECE => Self::MapPiece(record.decode()?),
            RecordKind::PARCEL => Self::Parcel(record.decode()?),
            RecordKind::LINE => Self::Line(Unchecked::new(record.decode()?)?),
            RecordKind::RULES => Self::Firewall(Of::Rules(record.decode()?)),
            RecordKind::RULES_WANTED => Self::Firewall(Of::RulesWanted(record.decode()?)),
            RecordKind::ROUND_WANTED => Self::Firewall(Of::RoundWanted(record.decode()?)),
            RecordKind::GRANT => Self::Firewall(Of::Grant(Unchecked::new(record.decode()?)?)),
            RecordKind::REVOCATION => {
                Self::Firewall(Of::Revocation(Unchecked::new(record.decode()?)?))
            }
            _ => return Ok(None),
        }))
    }
}

impl<T: Statement> Unchecked<T> {
    fn new(signed: Signed<T>) -> Result<Self, Malformed> {
        Ok(Self { says: signed.unverified()?, signed })
    }
}
