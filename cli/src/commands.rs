//! What each command asks of the daemon, and what it prints.

use std::io::{self, Read};
use std::path::Path;

use coopcache_control::files;
use coopcache_control::messages::{Reply, Request};
use coopcache_control::text::{printable, size};
use coopcache_proto::MeshKey;

use crate::args::{Args, Command};
use crate::context::Context;
use crate::{
    Error, archive, doctor, download, firewall, get, ledger, region, relink, setup, show, status,
};

pub(crate) fn run(Args { state_dir, json, command }: Args) -> Result<(), Error> {
    let context = &Context { state_dir, json };
    let request = match command {
        Command::Get { list: Some(file), within, .. } => return get::list(context, &file, within),
        Command::Get { url, output, within, .. } => {
            return get::one(context, &url.unwrap_or_default(), output.as_deref(), within);
        }
        Command::Export { file, prefixes } => return archive::export(context, &file, prefixes),
        Command::Import { file } => return archive::import(context, &file),
        Command::Setup(options) => return setup::run(context, &options),
        Command::Keygen { file } => return keygen(context, &file),
        Command::Ledger(options) => return ledger::run(context, options),
        Command::Rekey { without, only, dry_run } => Request::Rekey { without, only, dry_run },
        Command::Doctor { own_tools } => return doctor::run(context, own_tools),
        Command::Relink { files } => return relink::run(context, files),
        Command::Trust { nodes, all, lift } => Request::Trust { nodes, all, lift },
        Command::Watch => return watch(context),
        Command::Status => Request::Status,
        Command::Peers => Request::Peers,
        Command::Firewall => Request::Firewall,
        Command::Ls => Request::List,
        Command::Queue => Request::Queue,
        Command::Region { edit } => Request::Regions { edit: edit.map(Into::into) },
        Command::Cancel { url, .. } => Request::Cancel { url },
        Command::Purge { url, mesh } => Request::Purge { url, mesh },
        Command::Pin { url } => Request::Pin { url },
        Command::Unpin { url } => Request::Unpin { url },
        Command::Invite => Request::Invite,
        Command::NewIdentity => Request::NewIdentity,
        Command::Join { key } => Request::Join { key: if key == "-" { read_key()? } else { key } },
        Command::Ban { node, lift } => Request::Ban { node, lift },
    };
    print_last(context, &request, download::run(context.ask(&request)?, None)?)
}

fn watch(context: &Context) -> Result<(), Error> {
    let mut daemon = context.ask(&Request::Watch)?;
    while let Reply::Event(event) = daemon.reply()? {
        context.print(&event, show::event)?;
    }
    Err(Error::Unexpected)
}

fn print_last(context: &Context, request: &Request, reply: Reply) -> Result<(), Error> {
    match reply {
        Reply::Status(status) => context.print(&*status, status::show),
        Reply::Trusted(trusted) => context.print(&trusted, |trusted| {
            let is_edit = matches!(request, Request::Trust { nodes, all, .. } if *all || !nodes.is_empty());
            let scope = if is_edit && trusted.is_admin { " As it is an admin, the other members follow." } else { "" };
            format!("This node trusts {} for HTTPS content.{scope}", printable(&show::trusted(trusted)))
        }),
        Reply::Rekeyed(rekeyed) => context.print(&rekeyed, show::rekeyed),
        Reply::Regions(regions) => context.print(&regions[..], region::show),
        Reply::Firewall(status) => context.print(&status, firewall::show),
        Reply::Peers(peers) => context.print(&peers[..], show::peers),
        Reply::Objects(objects) => context.print(&objects[..], show::objects),
        Reply::Purged(freed) => context.print(&freed, |freed| {
            let is_mesh_wide = matches!(request, Request::Purge { mesh: true, .. });
            let told = if is_mesh_wide { " The members have been told." } else { "" };
            let objects = show::count(freed.objects, "object");
            format!("Removed {objects}, {}.{told}", size(freed.bytes))
        }),
        Reply::Queue(cancelled) if matches!(request, Request::Cancel { .. }) => {
            let downloads = show::count(cancelled.len() as u64, "download");
            context.print(&cancelled, |_| format!("Cancelled {downloads}."))
        }
        Reply::Queue(queue) => context.print(&queue[..], show::queue),
        Reply::Pinned(pin) => context.print(&pin, |pin| {
            format!("{} {}", if pin.pinned { "Pinned" } else { "Unpinned" }, printable(&pin.url))
        }),
        Reply::Banned(ban) => context.print(&ban, |ban| {
            format!("{} {}", if ban.banned { "Banned" } else { "Lifted the ban on" }, ban.node)
        }),
        Reply::Identity(id) => context.print(&serde_json::json!({ "id": id }), |_| {
            format!("This node is now {id}. Where the old id is in mesh.trusted or mesh.admins, add this one.")
        }),
        Reply::Mesh(mesh) => {
            if let Some(warning) = &mesh.warning {
                eprintln!("coopctl: {warning}");
            }
            if !matches!(request, Request::Invite) {
                return context.print(&mesh, show::joined);
            }
            if !context.json {
                eprintln!(
                    "Whoever has this key is a member. On each other machine, run `coopctl join KEY`."
                );
                if !mesh.trusted_admins.is_empty() {
                    eprintln!("Members trust the mesh's admin for HTTPS content; `coopctl trust` adds others.");
                }
            }
            context.print(&mesh, |mesh| mesh.key.clone())
        }
        _ => Err(Error::Unexpected),
    }
}

fn read_key() -> io::Result<String> {
    let mut key = String::new();
    io::stdin().take(4096).read_to_string(&mut key)?;
    Ok(key.trim_start_matches('\u{feff}').to_owned())
}

fn keygen(context: &Context, file: &Path) -> Result<(), Error> {
    if file.exists() {
        return Err(Error::Refused(format!(
            "{} exists, and may be a key in use; remove it or choose another name",
            file.display()
        )));
    }
    // If a daemon runs here, it is the node that made the key, and so may change it.
    let maker = context.status().ok().and_then(|status| status.node.id.parse().ok());
    let key = MeshKey::found(coopcache_control::random(), maker);
    files::create_secret(file, &key.to_string())?;
    let fingerprint = key.fingerprint();
    let made = serde_json::json!({ "file": file.to_string_lossy(), "fingerprint": fingerprint });
    context.print(&made, |_| {
        format!(
            "Wrote the mesh key {fingerprint}. Give the file to each daemon with --mesh-key-file."
        )
    })
}
