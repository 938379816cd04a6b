//! What each command asks of the daemon, and what it prints.

use std::io::{self, Read, Write};
use std::path::Path;

use coopcache_control::files;
use coopcache_control::messages::{Reply, Request};
use coopcache_proto::MeshKey;
use serde::Serialize;

use crate::args::{Args, Command};
use crate::daemon::Daemon;
use crate::download::{self, Sink};
use crate::text::{printable, size};
use crate::{Error, show};

pub(crate) fn run(Args { state_dir, json, command }: Args) -> Result<(), Error> {
    let mut sink = None;
    let request = match command {
        Command::Keygen { file } => return keygen(&file, json),
        Command::Status => Request::Status,
        Command::Peers => Request::Peers,
        Command::Ls => Request::List,
        Command::Get { url, output } => {
            sink = output.as_deref().map(Sink::open).transpose()?;
            Request::Get { url, body: sink.is_some() }
        }
        Command::Purge { url } => Request::Purge { url },
        Command::Pin { url } => Request::Pin { url },
        Command::Unpin { url } => Request::Unpin { url },
        Command::Invite => Request::Invite,
        Command::Join { key } => Request::Join { key: if key == "-" { read_key()? } else { key } },
        Command::Ban { node, lift } => Request::Ban { node, lift },
        Command::Watch => Request::Watch,
    };
    let mut daemon = Daemon::ask(state_dir.as_deref(), &request)?;
    let body_on_stdout = matches!(sink, Some(Sink::Stdout));
    let mut reply = daemon.reply()?;
    if let Reply::Download { length } = reply {
        reply = download::follow(&mut daemon, length, sink)?;
    }
    while let Reply::Event(event) = &reply {
        print(json, event, show::event)?;
        reply = daemon.reply()?;
    }
    if body_on_stdout { Ok(()) } else { print_last(json, &request, reply) }
}

fn print_last(json: bool, request: &Request, reply: Reply) -> Result<(), Error> {
    match reply {
        Reply::Status(status) => print(json, &*status, show::status),
        Reply::Peers(peers) => print(json, &peers[..], show::peers),
        Reply::Objects(objects) => print(json, &objects[..], show::objects),
        Reply::Downloaded(done) => print(json, &done, show::downloaded),
        Reply::Purged(freed) => print(json, &freed, |freed| {
            format!("Removed {}, {}.", show::count(freed.objects, "object"), size(freed.bytes))
        }),
        Reply::Pinned(pin) => print(json, &pin, |pin| {
            format!("{} {}", if pin.pinned { "Pinned" } else { "Unpinned" }, printable(&pin.url))
        }),
        Reply::Banned(ban) => print(json, &ban, |ban| {
            format!("{} {}", if ban.banned { "Banned" } else { "Lifted the ban on" }, ban.node)
        }),
        Reply::Mesh(mesh) => {
            if let Some(warning) = &mesh.warning {
                eprintln!("coopctl: {warning}");
            }
            if !matches!(request, Request::Invite) {
                return print(json, &mesh, |mesh| {
                    format!("Joined the mesh with key {}.", mesh.fingerprint)
                });
            }
            if !json {
                eprintln!(
                    "Whoever has this key is a member. On each other machine, run `coopctl join KEY`."
                );
            }
            print(json, &mesh, |mesh| mesh.key.clone())
        }
        Reply::Error(_) | Reply::Event(_) | Reply::Download { .. } | Reply::Data(_) => {
            Err(Error::Unexpected)
        }
    }
}

fn print<T: Serialize + ?Sized>(
    json: bool,
    value: &T,
    for_people: impl FnOnce(&T) -> String,
) -> Result<(), Error> {
    let text = if json {
        serde_json::to_string(value).map_err(io::Error::from)?
    } else {
        for_people(value)
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn read_key() -> io::Result<String> {
    let mut key = String::new();
    io::stdin().take(4096).read_to_string(&mut key)?;
    Ok(key.trim_start_matches('\u{feff}').to_owned())
}

fn keygen(file: &Path, json: bool) -> Result<(), Error> {
    if file.exists() {
        return Err(Error::Refused(format!(
            "{} exists, and may be a key in use; remove it or choose another name",
            file.display()
        )));
    }
    let key = MeshKey::new(coopcache_control::random(), None);
    files::create_secret(file, &key.to_string())?;
    let made =
        serde_json::json!({ "file": file.to_string_lossy(), "fingerprint": key.fingerprint() });
    print(json, &made, |_| {
        format!(
            "Wrote the mesh key {}. Give the file to each daemon with --mesh-key-file.",
            key.fingerprint()
        )
    })
}
