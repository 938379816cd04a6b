//! A datagram, unsealed and decoded.

use super::*;
use crate::Signed;
use crate::codec::Malformed;
use crate::identity::Statement;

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
}

impl Opened {
    pub(super) fn decode(plain: &[u8]) -> Result<Self, Malformed> {
        let all = records(plain)?;
        let (first, rest) =
            all.split_first().filter(|it| it.0.kind == Kind::HEADER).ok_or(Malformed)?;
        let messages = rest.iter().filter_map(|record| Message::decode(record).transpose());
        Ok(Self { header: first.decode()?, messages: messages.collect() })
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
            _ => return Ok(None),
        }))
    }
}

impl Contents {
    fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut contents = Self::default();
        for record in records(bytes)? {
            match record.kind {
                Kind::QUERY => contents.query = Some(record.decode()?),
                Kind::CLAIM => contents.claim = Some(Unchecked::new(record.decode()?)?),
                Kind::ANSWER => contents.answer = Some(Unchecked::new(record.decode()?)?),
                Kind::DUPLICATE => contents.duplicate = Some(Unchecked::new(record.decode()?)?),
                Kind::REPORT => contents.report = Some(record.decode()?),
                _ => {}
            }
        }
        Ok(contents)
    }
}

impl<T: Statement> Unchecked<T> {
    fn new(signed: Signed<T>) -> Result<Self, Malformed> {
        Ok(Self { says: signed.unverified()?, signed })
    }
}
