//! Answering the requests of one connection.

use std::io::{self, BufReader, Read, Write};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use super::gate::Verdict;
use super::resource::NO_REPLY;
use super::site::Site;
use super::{Request, Resource};

/// The unit of throttling and counting.
const SLICE: usize = 16 * 1024;

const BAD_REQUEST: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

pub(super) fn serve(stream: impl Read + Write, client: IpAddr, site: &Site) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let request = match Request::read(&mut stream, client) {
            Ok(Some(request)) => request,
            Ok(None) => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                return stream.get_mut().write_all(BAD_REQUEST);
            }
            Err(error) => return Err(error),
        };
        let sent = site.record(&request);
        let reply = site.resource_for(&request).narrowed_to(&request);
        if reply.status == NO_REPLY {
            return Ok(());
        }
        Sender { stream: stream.get_mut(), site, reply: &reply, sent: &sent }.answer(&request)?;
        if !request.keep_alive || reply.get("connection") == Some("close") {
            return Ok(());
        }
    }
}

struct Sender<'a, W> {
    stream: W,
    site: &'a Site,
    reply: &'a Resource,
    sent: &'a AtomicU64,
}

impl<W: Write> Sender<'_, W> {
    fn answer(mut self, request: &Request) -> io::Result<()> {
        let has_body = request.method != "HEAD" && allows_body(self.reply.status);
        let mut body = if has_body { self.reply.body() } else { &[] };
        let hold_at = self.site.next_hold_at(request);
        self.write(head(self.reply).as_bytes())?;

        if let Some(offset) = hold_at {
            let (before, after) = body.split_at(offset.min(body.len() as u64) as usize);
            self.send(before)?;
            if self.site.take_hold(request, offset).is_some_and(|it| it.wait() == Verdict::Cut) {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            body = after;
        }
        self.send(body)?;
        if has_body && self.reply.chunked {
            self.write(b"0\r\n\r\n")?;
        }
        Ok(())
    }

    fn send(&mut self, body: &[u8]) -> io::Result<()> {
        for slice in body.chunks(SLICE) {
            if let Some(throttle) = &self.site.throttle {
                throttle.admit(slice.len());
            }
            // Counted first, so that a client never holds a byte that the counter lacks.
            self.sent.fetch_add(slice.len() as u64, Ordering::SeqCst);
            self.write_slice(slice).inspect_err(|_| {
                self.sent.fetch_sub(slice.len() as u64, Ordering::SeqCst);
            })?;
        }
        Ok(())
    }

    fn write_slice(&mut self, slice: &[u8]) -> io::Result<()> {
        if self.reply.chunked {
            self.write(&[format!("{:x}\r\n", slice.len()).as_bytes(), slice, b"\r\n"].concat())
        } else {
            self.write(slice)
        }
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes)?;
        self.stream.flush()
    }
}

fn head(reply: &Resource) -> String {
    let status = http::StatusCode::from_u16(reply.status).ok();
    let reason = status.and_then(|status| status.canonical_reason()).unwrap_or_default();
    let mut head = format!("HTTP/1.1 {} {reason}\r\n", reply.status);
    for (name, value) in &reply.headers {
        head += &format!("{name}: {value}\r\n");
    }
    if reply.get("date").is_none() {
        head += &format!("Date: {}\r\n", httpdate::fmt_http_date(SystemTime::now()));
    }
    if allows_body(reply.status) {
        if reply.chunked {
            head += "Transfer-Encoding: chunked\r\n";
        } else if reply.get("content-length").is_none() {
            head += &format!("Content-Length: {}\r\n", reply.body().len());
        }
    }
    head + "\r\n"
}

fn allows_body(status: u16) -> bool {
    !matches!(status, 100..200 | 204 | 304)
}
