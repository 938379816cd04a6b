//! The command line.

use std::path::PathBuf;
use std::time::Duration;

fn time(text: &str) -> Result<Duration, &'static str> {
    coopcache_control::settings::values::time(text).ok_or("give a time such as 90s, 2h or 3days")
}

/// Shows and steers a running coopcached.
#[derive(clap::Parser)]
#[command(version)]
pub(crate) struct Args {
    /// The daemon's state directory, if it is not the default one
    #[arg(long, global = true, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show what the mesh has saved, and how the cache and the mesh stand
    Status,
    /// Look for the usual troubles, and say what to do about them
    Doctor {
        /// Look only at this user's own tools. Under sudo, coopctl asks that of itself
        #[arg(long, hide = true)]
        own_tools: bool,
    },
    /// Print the mesh's key, starting a new mesh if this node is in none
    Invite,
    /// Enter the mesh that has this key, at once
    Join {
        /// What `coopctl invite` printed, or `-` to read it from standard input
        key: String,
    },
    /// Point a tool at the cache, or with --all every one that is installed
    Setup(crate::setup::Options),
    /// List the members in range, with the quality of each link
    Peers,
    /// Print requests, transfers and changes in the mesh as they happen
    Watch,
    /// List what the cache holds
    Ls,
    /// Fetch a URL into the cache
    Get {
        /// What to fetch
        #[arg(required_unless_present = "list")]
        url: Option<String>,
        /// Fetch every URL in this file, one a line
        #[arg(long, value_name = "FILE", conflicts_with_all = ["url", "output"])]
        list: Option<PathBuf>,
        /// Also write it to this file, or with `-` to standard output
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Queue it, to be taken from members as they come into range, and from the origin only after
        /// this time, such as 2h. With --output, wait for it
        #[arg(long, value_name = "TIME", value_parser = time)]
        within: Option<Duration>,
    },
    /// List the downloads that wait for a member
    Queue,
    /// Take a download off the queue
    Cancel {
        /// The download, as `coopctl queue` shows it
        #[arg(required_unless_present = "all")]
        url: Option<String>,
        /// Empty the queue
        #[arg(long, conflicts_with = "url")]
        all: bool,
    },
    /// Fetch a URL if need be, and never evict it
    Pin {
        /// What to keep
        url: String,
    },
    /// Let a pinned URL be evicted again
    Unpin {
        /// The URL that was pinned
        url: String,
    },
    /// Remove a URL from this node's cache, or without one all that is not pinned
    Purge {
        /// What to remove, as `coopctl ls` shows it
        url: Option<String>,
        /// Also have every member check its copy with the origin before using it again
        #[arg(long, requires = "url")]
        mesh: bool,
    },
    /// Write what peers may have of the cache to a file, to be carried elsewhere
    Export {
        /// The file to write
        file: PathBuf,
        /// Only what has a URL that starts so
        #[arg(value_name = "URL")]
        prefixes: Vec<String>,
    },
    /// Take in an export, under the same trust rules as from a peer
    Import {
        /// What `coopctl export` wrote
        file: PathBuf,
    },
    /// Put the upstreams' addresses back in lock files that have the cache's
    Relink {
        /// [default: the lock files in this folder]
        files: Vec<PathBuf>,
    },
    /// Take these members' word for HTTPS content, such as package indexes. On an admin that holds
    /// for the whole mesh. With no argument, show who is trusted
    #[command(group = clap::ArgGroup::new("whom").args(["nodes", "all"]))]
    Trust {
        /// Names or ids from `coopctl peers`
        #[arg(value_name = "NODE")]
        nodes: Vec<String>,
        /// Whoever has the mesh's key, now or later
        #[arg(long)]
        all: bool,
        /// End the trust, and drop the copies that rest on it
        #[arg(long, requires = "whom")]
        lift: bool,
    },
    /// Make this node ignore another
    Ban {
        /// A name or an id from `coopctl peers`; the start of an id will do
        node: String,
        /// End the ban
        #[arg(long)]
        lift: bool,
    },
    /// Change the mesh's key, and give the new one to every member but these and the banned
    Rekey {
        /// The members to remove, by name or id
        #[arg(value_name = "NODE")]
        without: Vec<String>,
        /// Give it to these members alone
        #[arg(long, value_name = "NODE", num_args = 1..)]
        only: Vec<String>,
        /// Show who would stay, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Write a new mesh key to a file; no daemon is needed
    Keygen {
        /// The file to write, for `mesh.key_file`
        file: PathBuf,
    },
    /// Give this node a new identity, as a clone of another machine needs, and restart the daemon
    NewIdentity,
    /// Show what this node has earned, owes and has saved; export, settle or audit receipts
    Ledger(crate::ledger::Options),
    /// List the regions of `search.scheme = "region"`, or as an admin change them for all
    Region {
        #[command(subcommand)]
        edit: Option<crate::region::Edit>,
    },
    /// Show the firewall's rules, own and imported, and the packets that they have dropped
    Firewall,
}
