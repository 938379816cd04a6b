//! `get`, of one URL or of a list.

use std::path::Path;
use std::time::Duration;

use coopcache_control::files;
use coopcache_control::messages::{Downloaded, Queued, Reply, Request};
use coopcache_control::text::printable;
use serde_json::json;

use crate::context::Context;
use crate::download::{self, Sink};
use crate::{Error, show};

fn fetch(context: &Context, url: &str, sink: Option<Sink>) -> Result<Downloaded, Error> {
    let daemon = context.ask(&Request::Get { url: url.into(), body: sink.is_some() })?;
    match download::run(daemon, sink)? {
        Reply::Downloaded(done) => Ok(done),
        _ => Err(Error::Unexpected),
    }
}

fn enqueue(context: &Context, url: &str, within: Duration, follow: bool) -> Result<Queued, Error> {
    let within_seconds = within.as_secs_f64().ceil() as u64;
    match context.ask(&Request::Enqueue { url: url.into(), within_seconds, follow })?.reply()? {
        Reply::Queue(mut added) => added.pop().ok_or(Error::Unexpected),
        _ => Err(Error::Unexpected),
    }
}

pub(crate) fn one(
    context: &Context,
    url: &str,
    output: Option<&Path>,
    within: Option<Duration>,
) -> Result<(), Error> {
    let sink = output.map(Sink::open).transpose()?;
    if let Some(within) = within {
        let queued = enqueue(context, url, within, sink.is_some())?;
        if sink.is_none() {
            return context.print(&queued, show::queued);
        }
    }
    let is_on_stdout = matches!(sink, Some(Sink::Stdout));
    let done = fetch(context, url, sink)?;
    if is_on_stdout { Ok(()) } else { context.print(&done, show::downloaded) }
}

/// The URL on a line, if it is no comment. A quoted first word is how `apt-get --print-uris` writes one.
pub(crate) fn url_on(line: &str) -> Option<&str> {
    let line = line.trim();
    let url = match line.strip_prefix(['\'', '"']) {
        Some(quoted) => quoted.split(&line[..1]).next()?,
        None => line
            .split_once([' ', '\t'])
            .filter(|(_, rest)| rest.trim_start().starts_with('#'))
            .map_or(line, |(url, _)| url),
    };
    Some(url).filter(|url| !url.is_empty() && !line.starts_with('#'))
}

/// One URL that fails does not stop the others.
pub(crate) fn list(context: &Context, file: &Path, within: Option<Duration>) -> Result<(), Error> {
    let text =
        files::read_text(if file == Path::new("-") { Path::new("/dev/stdin") } else { file })?;
    let (mut results, mut failed) = (Vec::new(), 0);
    for (line, text) in (1..).zip(text.lines()) {
        let Some(url) = url_on(text) else { continue };
        let outcome = match within {
            Some(within) => {
                enqueue(context, url, within, false).map(|it| (json!(it), show::queued(&it)))
            }
            None => fetch(context, url, None).map(|it| (json!(it), show::downloaded(&it))),
        };
        match outcome {
            Ok((result, _)) if context.json => results.push(result),
            Ok((result, text)) => context.print(&result, |_| text)?,
            Err(Error::Refused(reason)) => {
                eprintln!("coopctl: {}:{line}: {}", file.display(), printable(&reason));
                results.push(json!({ "url": url, "error": reason }));
                failed += 1;
            }
            Err(error) => return Err(error),
        }
    }
    if context.json {
        context.print(&results, |_| String::new())?;
    }
    if failed == 0 {
        Ok(())
    } else {
        Err(Error::Refused(format!("{} could not be fetched", show::count(failed, "URL"))))
    }
}
