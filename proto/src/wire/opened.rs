//! A datagram, unsealed and decoded.

use super::*;
use crate::codec::Malformed;
use crate::security::Statement;
use crate::{RegionTable, Signed};

/// The seal shows that a member sent the datagram. Nothing else in it has been checked.
pub struct Opened {
    pub(crate) header: Header,
    /// The records of the kinds that this version knows.
    pub(crate) messages: Vec<Result<Message, Malformed>>,
}

pub(crate) enum Message {
    Beacon(Beacon),
    Challenge(Challenge),
    Response(Response),
    Goodbye,
    Hits(Hits),
    Served(ServedBytes),
    Carrier(Carrier, Box<Contents>),
    Roster(RosterDigest),
    Room(Room),
    MoveOffer(Box<Unchecked<MoveOffer>>),
    MoveReply(MoveReply),
    Lot(Lot),
    PartOffer(Box<Unchecked<PartOffer>>),
    ReportsKnown(ReportsKnown),
    ReportsWanted(ReportsWanted),
    Contacts(Box<Unchecked<Contacts>>),
    AdvertisedSchemes(AdvertisedSchemes),
    IndexNews(IndexNews),
    IndexWanted(IndexWanted),
    SummaryNews(SummaryNews),
    SummaryWanted(SummaryWanted),
    SummaryPage(SummaryPage),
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
    pub later_part: Option<LaterPart>,
    pub fence: Option<Fence>,
    pub payload: Option<Payload>,
}

/// A record that has its carrier to itself, except for a fence.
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

    /// Whether the datagram carries a report of a change, a poll for one, or a poll's answer.
    pub fn is_about_changes(&self) -> bool {
        self.carried().any(|it| {
            let is_poll = matches!(it.payload, Some(Payload::Poll(_)));
            is_poll || it.report.is_some() || it.polled.is_some()
        })
    }

    /// Whether the datagram belongs to a round of replication.
    pub fn is_about_replicas(&self) -> bool {
        let mut payloads = self.carried().flat_map(|contents| &contents.payload);
        payloads.any(|it| {
            matches!(it, Payload::RoundCall(_) | Payload::MapPiece(_) | Payload::Parcel(_))
        })
    }

    fn carried(&self) -> impl Iterator<Item = &Contents> {
        self.sound_messages().filter_map(|message| match message {
            Message::Carrier(_, contents) => Some(&**contents),
            _ => None,
        })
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
            RecordKind::SERVED => Self::Served(record.decode()?),
            RecordKind::CARRIER => {
                let carrier: Carrier = record.decode()?;
                let contents = Contents::decode(&carrier.records)?;
                Self::Carrier(carrier, Box::new(contents))
            }
            RecordKind::ROSTER => Self::Roster(record.decode()?),
            RecordKind::ROOM => Self::Room(record.decode()?),
            RecordKind::MOVE_OFFER => Self::MoveOffer(Box::new(record.unchecked()?)),
            RecordKind::MOVE_REPLY => Self::MoveReply(record.decode()?),
            RecordKind::LOT => Self::Lot(record.decode()?),
            RecordKind::PART_OFFER => Self::PartOffer(Box::new(record.unchecked()?)),
            RecordKind::REPORTS_KNOWN => Self::ReportsKnown(record.decode()?),
            RecordKind::REPORTS_WANTED => Self::ReportsWanted(record.decode()?),
            RecordKind::CONTACTS => Self::Contacts(Box::new(record.unchecked()?)),
            RecordKind::SCHEMES => Self::AdvertisedSchemes(record.decode()?),
            RecordKind::INDEX_NEWS => Self::IndexNews(record.decode()?),
            RecordKind::INDEX_WANTED => Self::IndexWanted(record.decode()?),
            RecordKind::SUMMARY_NEWS => Self::SummaryNews(record.decode()?),
            RecordKind::SUMMARY_WANTED => Self::SummaryWanted(record.decode()?),
            RecordKind::SUMMARY_PAGE => Self::SummaryPage(record.decode()?),
            RecordKind::REGIONS => Self::Regions(Box::new(record.unchecked()?)),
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
                RecordKind::CLAIM => contents.claim = Some(record.unchecked()?),
                RecordKind::ANSWER => contents.answer = Some(record.unchecked()?),
                RecordKind::DUPLICATE => contents.duplicate = Some(record.unchecked()?),
                RecordKind::REPORT => contents.report = Some(record.decode()?),
                RecordKind::POLLED => contents.polled = Some(record.decode()?),
                RecordKind::POINTER => contents.pointer = Some(record.decode()?),
                RecordKind::LATER_PART => contents.later_part = Some(record.decode()?),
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
            RecordKind::CALL => Self::RoundCall(record.unchecked()?),
            RecordKind::MAP_PIECE => Self::MapPiece(record.decode()?),
            RecordKind::PARCEL => Self::Parcel(record.decode()?),
            RecordKind::LINE => Self::Line(record.unchecked()?),
            RecordKind::RULES => Self::Firewall(Of::Rules(record.decode()?)),
            RecordKind::RULES_WANTED => Self::Firewall(Of::RulesWanted(record.decode()?)),
            RecordKind::ROUND_WANTED => Self::Firewall(Of::RoundWanted(record.decode()?)),
            RecordKind::GRANT => Self::Firewall(Of::Grant(record.unchecked()?)),
            RecordKind::REVOCATION => Self::Firewall(Of::Revocation(record.unchecked()?)),
            _ => return Ok(None),
        }))
    }
}

impl Record<'_> {
    fn unchecked<T: Statement>(&self) -> Result<Unchecked<T>, Malformed>
    where
        Signed<T>: RecordBody,
    {
        let signed: Signed<T> = self.decode()?;
        Ok(Unchecked { says: signed.unverified()?, signed })
    }
}
