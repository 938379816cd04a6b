//! Reading requests.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::IpAddr;

const MAX_HEAD: u64 = 256 * 1024;
const MAX_HEADERS: usize = 256;

/// A request as the origin received it.
#[derive(Clone, Debug)]
pub struct Request {
    /// `GET`, `POST` and so on.
    pub method: String,
    /// The request target, with its query if it has one.
    pub path: String,
    /// In the order sent, with names in lower case.
    pub headers: Vec<(String, String)>,
    /// With any chunking removed.
    pub body: Vec<u8>,
    /// Who asked: compare with [`Node::uplink_address`](crate::Node::uplink_address).
    pub client: IpAddr,
    pub(super) keep_alive: bool,
}

impl Request {
    /// The first header of this name.
    pub fn header(&self, name: &str) -> Option<&str> {
        let found = self.headers.iter().find(|(other, _)| other.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    pub(super) fn bare_path(&self) -> &str {
        self.path.split('?').next().unwrap_or_default()
    }

    pub(super) fn is_for(&self, path: &str) -> bool {
        self.path == path || self.bare_path() == path
    }

    /// Reads the next request, or `None` if the client has hung up instead.
    pub(super) fn read(
        stream: &mut BufReader<impl Read + Write>,
        client: IpAddr,
    ) -> io::Result<Option<Self>> {
        if stream.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut request = Self::parse(&read_through_blank_line(stream)?, client)?;
        if request.has("expect", "100-continue") {
            stream.get_mut().write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        if request.has("transfer-encoding", "chunked") {
            read_chunks(stream, &mut request.body)?;
        } else if let Some(length) = request.header("content-length") {
            read_exactly(stream, length.parse().map_err(malformed)?, &mut request.body)?;
        }
        request.keep_alive &= !request.has("connection", "close");
        Ok(Some(request))
    }

    fn parse(head: &[u8], client: IpAddr) -> io::Result<Self> {
        let mut fields = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Request::new(&mut fields);
        if parsed.parse(head).map_err(malformed)?.is_partial() {
            return Err(malformed("the head is incomplete"));
        }
        let header = |field: &httparse::Header| {
            (field.name.to_lowercase(), String::from_utf8_lossy(field.value).into_owned())
        };
        Ok(Self {
            method: parsed.method.unwrap_or_default().to_owned(),
            path: parsed.path.unwrap_or_default().to_owned(),
            headers: parsed.headers.iter().map(header).collect(),
            body: Vec::new(),
            client,
            keep_alive: parsed.version == Some(1),
        })
    }

    fn has(&self, name: &str, token: &str) -> bool {
        let mut tokens = self.header(name).unwrap_or_default().split(',');
        tokens.any(|other| other.trim().eq_ignore_ascii_case(token))
    }
}

fn read_through_blank_line(stream: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut stream = stream.take(MAX_HEAD);
    let mut lines = Vec::new();
    loop {
        let start = lines.len();
        stream.read_until(b'\n', &mut lines)?;
        if lines[start..].trim_ascii().is_empty() {
            return Ok(lines);
        }
    }
}

fn read_chunks(stream: &mut impl BufRead, body: &mut Vec<u8>) -> io::Result<()> {
    loop {
        let mut line = String::new();
        stream.take(MAX_HEAD).read_line(&mut line)?;
        let digits = line.split(';').next().unwrap_or_default().trim();
        let size = u64::from_str_radix(digits, 16).map_err(malformed)?;
        read_exactly(stream, size, body)?;
        // The end of this chunk's line, or after the last chunk the trailers.
        read_through_blank_line(stream)?;
        if size == 0 {
            return Ok(());
        }
    }
}

fn read_exactly(stream: &mut impl Read, length: u64, body: &mut Vec<u8>) -> io::Result<()> {
    if (stream.take(length).read_to_end(body)? as u64) < length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(())
}

fn malformed(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}
