//! What to do with the bytes that a device sends to port 80, not knowing of the cache.
//!
//! Only a plain read is the cache's business. All else goes on untouched, so that whatever worked
//! without the cache works with it.

use http::{HeaderName, HeaderValue, Method, Request, Uri, header};

use super::{fields, portal};

const MAX_HEAD: usize = 16 * 1024;
const MAX_FIELDS: usize = 100;
/// A request with one of these has a body, leaves HTTP, or may bind a login to its connection.
const NOT_OF_A_PLAIN_READ: [HeaderName; 6] = [
    header::AUTHORIZATION,
    header::CONTENT_LENGTH,
    header::EXPECT,
    header::PROXY_AUTHORIZATION,
    header::TRANSFER_ENCODING,
    header::UPGRADE,
];
/// How a daemon's entry in `Via` begins.
pub const VIA: &str = "1.1 coopcached-";

#[derive(Debug)]
pub enum Opening {
    /// More bytes may make it a plain read.
    Unfinished,
    /// A plain read with its whole URL, and the length of its head.
    Read(Box<Request<()>>, usize),
    Other,
}

impl Opening {
    pub fn of(bytes: &[u8]) -> Self {
        let may_start = |word: &[u8]| bytes.iter().zip(word).all(|(a, b)| a == b);
        if !may_start(b"GET /") && !may_start(b"HEAD /") {
            return Self::Other;
        }
        let mut room = [httparse::EMPTY_HEADER; MAX_FIELDS];
        let mut head = httparse::Request::new(&mut room);
        match head.parse(bytes) {
            Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD => Self::Unfinished,
            Ok(httparse::Status::Complete(length)) if length <= MAX_HEAD => request_of(&head)
                .filter(is_plain_read)
                .map_or(Self::Other, |request| Self::Read(request.into(), length)),
            _ => Self::Other,
        }
    }
}

fn request_of(head: &httparse::Request) -> Option<Request<()>> {
    let mut request = Request::new(());
    *request.method_mut() = Method::from_bytes(head.method?.as_bytes()).ok()?;
    for field in head.headers.iter() {
        let name = HeaderName::from_bytes(field.name.as_bytes()).ok()?;
        request.headers_mut().append(name, HeaderValue::from_bytes(field.value).ok()?);
    }
    let [host] = Vec::from_iter(request.headers().get_all(header::HOST))[..] else { return None };
    let url = Uri::builder().scheme("http").authority(host.as_bytes()).path_and_query(head.path?);
    // The origin is to see the very path that was sent.
    let is_as_sent = |url: &Uri| url.path_and_query().map(|it| it.as_str()) == head.path;
    *request.uri_mut() = url.build().ok().filter(is_as_sent)?;
    Some(request)
}

fn is_plain_read(request: &Request<()>) -> bool {
    let (url, headers) = (request.uri(), request.headers());
    url.port_u16().is_none_or(|port| port == 80)
        && !NOT_OF_A_PLAIN_READ.iter().any(|name| headers.contains_key(name))
        && !fields::list(headers, header::ACCEPT).any(|kind| kind == "text/event-stream")
        // A member that fetches through this router would end up waiting for its own download.
        && !fields::list(headers, header::VIA).any(|hop| hop.starts_with(VIA))
        && !portal::is_connectivity_check(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: &str = "GET /a?b HTTP/1.1\r\nHost: files.test:80\r\nRange: bytes=0-9\r\n\r\n";

    #[test]
    fn a_plain_read_is_known_once_its_head_is_whole() {
        for end in 0..READ.len() {
            assert!(matches!(Opening::of(&READ.as_bytes()[..end]), Opening::Unfinished), "{end}");
        }
        let Opening::Read(request, length) = Opening::of(READ.repeat(2).as_bytes()) else {
            panic!()
        };
        assert_eq!(request.uri(), "http://files.test:80/a?b");
        assert_eq!((length, request.headers().len()), (READ.len(), 2));
    }

    #[test]
    fn all_else_is_left_alone() {
        let with = |field: &str| format!("GET / HTTP/1.1\r\nHost: a.test\r\n{field}\r\n\r\n");
        for bytes in [
            "SSH-2.0".to_owned(),
            "\x16\x03".into(),
            "P".into(),
            "GET http://a.test/ HTTP/1.1\r\n".into(),
            "GET /\r\n".into(),
            "GET / HTTP/1.0\r\n\r\n".into(),
            "GET /#a HTTP/1.1\r\nHost: a.test\r\n\r\n".into(),
            "GET / HTTP/1.1\r\nHost: a.test:8080\r\n\r\n".into(),
            "GET / HTTP/1.1\r\nHost: a.test/b\r\n\r\n".into(),
            "GET /generate_204 HTTP/1.1\r\nHost: a.test\r\n\r\n".into(),
            "GET / HTTP/1.1\r\nHost: Connectivity-Check.ubuntu.com.\r\n\r\n".into(),
            format!("GET /{}", "a".repeat(MAX_HEAD)),
            with("Host: b.test"),
            with("Upgrade: websocket"),
            with("Authorization: NTLM abc"),
            with("Content-Length: 1"),
            with("Accept: text/event-stream"),
            with("Via: 1.0 other, 1.1 coopcached-0123abcd"),
        ] {
            assert!(matches!(Opening::of(bytes.as_bytes()), Opening::Other), "{bytes:?}");
        }
    }
}
