//! An origin, caches in front of it, and `wrk` in front of those, all on one node's loopback.

use std::fs::{self, File};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Stdio;

use netns_testbed::{Node, Testbed, Topology, seeded_bytes, wait_until};
use tempfile::TempDir;

use crate::Result;

const ORIGIN: u16 = 8080;
pub(super) const OURS: u16 = 3142;

/// `/FILE/ANYTHING` is `FILE`, so that there are as many objects as are asked for.
const ORIGIN_SITE: &str = "
server {
    listen 127.0.0.1:8080;
    location ~ ^/([^/]+)/ { root DIR; expires 1d; try_files /$1 =404; }
}";
const NGINX_SITE: &str = "
proxy_cache_path DIR/nginx levels=1:2 keys_zone=cache:64m max_size=4g inactive=1d use_temp_path=off;
upstream origin { server 127.0.0.1:8080; keepalive 32; }
server {
    listen 127.0.0.1:8081 reuseport;
    location / {
        proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection '';
        proxy_cache cache;
    }
}";
const NGINX: &str = "
daemon off; user root; pid DIR/NAME.pid; worker_processes auto; worker_rlimit_nofile 16384;
events { worker_connections 4096; }
http {
    access_log off; sendfile on; keepalive_requests 100000000;
    open_file_cache max=4096 inactive=60s;
    SITE
}";
const SQUID: &str = "
http_port 127.0.0.1:8083 accel defaultsite=origin no-vhost
cache_peer 127.0.0.1 parent 8080 0 no-query no-digest originserver
http_access allow all
cache_mem 2048 MB
maximum_object_size 64 MB
maximum_object_size_in_memory 64 MB
access_log none
cache_log /dev/null
pid_filename none
netdb_filename none
pinger_enable off
dns_nameservers 127.0.0.1
visible_hostname squid";

/// Asks for `count` objects: at random, or each in turn and then a few again.
const SCRIPT: &str = r#"
local threads = 0
function setup(thread) thread:set("id", threads); threads = threads + 1 end
function init(args)
    count, in_turn, asked, answered = tonumber(args[1]), args[2] == "in-turn", 0, 0
    math.randomseed(id)
    if not in_turn then response = nil end
end
function request()
    local number = in_turn and asked % count or math.random(0, count - 1)
    asked = asked + 1
    return wrk.format(nil, wrk.path .. number)
end
function response()
    answered = answered + 1
    if answered == count + 64 then
        print("Requests/sec: 0")
        os.exit(0)
    end
end"#;

pub(super) struct Rig {
    bed: Testbed,
    dir: TempDir,
}

impl Rig {
    /// The origin has the files `1KiB`, `100KiB`, `10MiB` and `4GiB`.
    pub(super) fn new() -> Result<Self> {
        let rig =
            Self { bed: Testbed::builder(Topology::full(1)).build()?, dir: tempfile::tempdir()? };
        // Squid gives up being root.
        fs::set_permissions(&rig.dir, PermissionsExt::from_mode(0o755))?;
        for (name, length) in [("1KiB", 1 << 10), ("100KiB", 100 << 10), ("10MiB", 10 << 20)] {
            fs::write(rig.dir.path().join(name), seeded_bytes(0, length))?;
        }
        File::create(rig.dir.path().join("4GiB"))?.set_len(4 << 30)?;
        rig.nginx("origin", ORIGIN_SITE, ORIGIN)?;
        Ok(rig)
    }

    pub(super) fn node(&self) -> &Node {
        self.bed.node(0)
    }

    /// As a mirror of the origin, and a member of a mesh in which it is alone.
    pub(super) fn start_ours(&self, cache_size: &str) {
        let upstream = format!("mirrors.origin.upstream=http://127.0.0.1:{ORIGIN}");
        self.node().start(&[
            "--cache-size",
            cache_size,
            "--set",
            &upstream,
            "--set",
            "mirrors.origin.path=/",
        ]);
    }

    pub(super) fn start_others(&self) -> Result<[(&'static str, u16); 3]> {
        self.nginx("cache", NGINX_SITE, 8081)?;
        let varnish =
            format!("-F -j none -T none -a 127.0.0.1:8082 -b 127.0.0.1:{ORIGIN} -s malloc,2g -n");
        self.launch("varnishd", &varnish, self.dir.path().join("varnish"), 8082)?;
        self.launch("squid", "-N -f", self.write("squid.conf", SQUID)?, 8083)?;
        Ok([("nginx", 8081), ("Varnish", 8082), ("Squid", 8083)])
    }

    fn nginx(&self, name: &str, site: &str, port: u16) -> Result<()> {
        let config = self.write(name, &NGINX.replace("SITE", site).replace("NAME", name))?;
        self.launch("nginx", "-e stderr -c", config, port)
    }

    fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.dir.path().join(name);
        fs::write(&path, text.replace("DIR", &self.dir.path().to_string_lossy()))?;
        Ok(path)
    }

    /// The testbed ends it.
    fn launch(&self, program: &str, flags: &str, path: PathBuf, port: u16) -> Result<()> {
        let mut command = self.node().command(program);
        command.args(flags.split(' ')).arg(path).stdout(Stdio::null()).stderr(Stdio::null());
        command.spawn().map_err(|error| missing(program, &error))?;
        wait_until(&format!("{program} listens"), || self.connect(port).is_ok());
        Ok(())
    }

    pub(super) fn connect(&self, port: u16) -> std::io::Result<TcpStream> {
        self.node().enter(|| TcpStream::connect(("127.0.0.1", port)))
    }

    /// Requests a second, for one object.
    pub(super) fn ask_for_one(&self, port: u16, path: &str, seconds: u32) -> Result<f64> {
        self.wrk(2, seconds, &[&url(port, path)])
    }

    /// The same for `count` objects whose paths start so, at random.
    pub(super) fn ask_among(&self, port: u16, path: &str, count: u32, seconds: u32) -> Result<f64> {
        let script = self.write("script.lua", SCRIPT)?;
        self.wrk(
            2,
            seconds,
            &["-s", &script.to_string_lossy(), &url(port, path), &count.to_string()],
        )
    }

    /// Asks for each of them in turn, and returns the seconds that it took.
    pub(super) fn ask_for_each(&self, port: u16, path: &str, count: u32) -> Result<f64> {
        let (script, began) = (self.write("script.lua", SCRIPT)?, std::time::Instant::now());
        self.wrk(
            1,
            36_000,
            &["-s", &script.to_string_lossy(), &url(port, path), &count.to_string(), "in-turn"],
        )?;
        Ok(began.elapsed().as_secs_f64())
    }

    fn wrk(&self, threads: u32, seconds: u32, args: &[&str]) -> Result<f64> {
        let mut wrk = self.node().command("wrk");
        wrk.args([
            format!("-t{threads}"),
            format!("-d{seconds}"),
            "-c32".into(),
            "--timeout=30".into(),
        ])
        .args(args);
        let output = wrk.output().map_err(|error| missing("wrk", &error))?;
        let text = String::from_utf8_lossy(&output.stdout);
        let rate = text
            .split_once("Requests/sec:")
            .and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
        rate.filter(|_| !text.contains("Non-2xx") && !text.contains("Socket errors"))
            .ok_or_else(|| format!("wrk failed: {output:?}").into())
    }
}

pub(super) fn url(port: u16, path: &str) -> String {
    format!("http://127.0.0.1:{port}{path}")
}

fn missing(program: &str, error: &std::io::Error) -> String {
    format!(
        "cannot run {program}: {error}; the benchmark needs Debian's nginx-light, varnish, squid and wrk"
    )
}
