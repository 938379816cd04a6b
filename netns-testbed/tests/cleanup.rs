//! Nothing outlives a testbed, however it ends.

use std::io::{BufRead, BufReader};
use std::os::fd::AsRawFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, panic, thread};

use netns_testbed::{Signal, Testbed, Topology, wait_until};
use nix::sys::signal::{kill, killpg};
use nix::unistd::Pid;

const VICTIM: &str = "NETNS_TESTBED_VICTIM";

/// A testbed with a process in it whose parent has already gone. Returns that process's id too.
fn occupied_testbed() -> (Testbed, String) {
    let bed = Testbed::builder(Topology::chain(2)).build().unwrap();
    let script = "sleep 600 >/dev/null 2>&1 & echo $!";
    let output = bed.node(1).command("sh").args(["-c", script]).output().unwrap();
    (bed, String::from_utf8(output.stdout).unwrap().trim().to_owned())
}

/// A zombie has no namespace left, so this is also true before anybody reaps it.
fn has_ended(pid: &str) -> bool {
    fs::read_link(format!("/proc/{pid}/ns/net")).is_err()
}

fn wait_until_gone(pid: &str, dir: &Path) {
    wait_until("the process has ended", || has_ended(pid));
    wait_until("the folder is gone", || !dir.exists());
}

/// Runs the calling test again in a process that builds a testbed, and then ends that process.
fn assert_clean_after(end: impl FnOnce(Pid)) {
    if env::var_os(VICTIM).is_some() {
        let (bed, pid) = occupied_testbed();
        println!("\nready {pid} {}", bed.dir().display());
        // Should the test fail to end us, its closed pipe does.
        let _ = std::io::stdin().read_line(&mut String::new());
        return;
    }
    // A shell has its background jobs ignore SIGINT, and their children inherit that.
    let mut victim = Command::new("env")
        .arg("--default-signal=INT")
        .arg(env::current_exe().unwrap())
        .args([thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env(VICTIM, "1")
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(victim.stdout.take().unwrap()).lines().map_while(Result::ok);
    let report = lines.find_map(|line| Some(line.strip_prefix("ready ")?.to_owned())).unwrap();
    let (pid, dir) = report.split_once(' ').unwrap();
    assert!(!has_ended(pid) && Path::new(dir).exists());

    end(Pid::from_raw(victim.id().cast_signed()));
    wait_until_gone(pid, Path::new(dir));
    victim.wait().unwrap();
}

#[test]
fn nothing_is_left_after_ctrl_c() {
    // A terminal signals the whole foreground group.
    assert_clean_after(|victim| killpg(victim, Signal::SIGINT).unwrap());
}

#[test]
fn nothing_is_left_after_kill_9() {
    assert_clean_after(|victim| kill(victim, Signal::SIGKILL).unwrap());
}

#[test]
fn nothing_is_left_after_a_panic() {
    let (bed, pid) = occupied_testbed();
    let dir = bed.dir().to_owned();
    let failing_test = thread::spawn(move || {
        let _bed = bed;
        panic::resume_unwind(Box::new("failed"));
    });
    assert!(failing_test.join().is_err());
    wait_until_gone(&pid, &dir);
}

#[test]
fn a_dropped_testbed_holds_no_namespace() {
    let bed = Testbed::builder(Topology::chain(2)).build().unwrap();
    // Our own handle keeps the kernel from giving this identity to another test's namespace.
    let ours = fs::File::open(bed.node(0).namespace_path()).unwrap();
    let identity = fs::read_link(format!("/proc/self/fd/{}", ours.as_raw_fd())).unwrap();
    let handles = || {
        let open = fs::read_dir("/proc/self/fd").unwrap().flatten();
        open.filter(|fd| fs::read_link(fd.path()).is_ok_and(|target| target == identity)).count()
    };
    assert_eq!(handles(), 2);
    drop(bed);
    assert_eq!(handles(), 1);
}

#[test]
fn a_process_outlives_the_thread_that_started_it() {
    let bed = Testbed::builder(Topology::chain(1)).build().unwrap();
    let spawn = || bed.node(0).command("sleep").arg("600").spawn().unwrap();
    let mut child = thread::scope(|scope| scope.spawn(spawn).join().unwrap());
    kill(Pid::from_raw(child.id().cast_signed()), Signal::SIGTERM).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGTERM));
}

#[test]
fn up_runs_a_command_passes_on_its_status_and_clears_up() {
    let script = r#"command -v n1; n1 curl -sS "$SAMPLE_URL" | wc -c; exit 7"#;
    let output = Command::new(env!("CARGO_BIN_EXE_netns-testbed"))
        .args(["up", "--no-daemons", "--nodes", "2", "--uplink-rate", "1GiB"])
        .args(["--", "sh", "-c", script])
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(7), "{output:?}");
    let stdout = String::from_utf8(output.stdout).unwrap();
    let [_, node_command, size] = stdout.lines().collect::<Vec<_>>()[..] else {
        panic!("{stdout}")
    };
    assert_eq!(size, "8388608");
    assert!(!Path::new(node_command).exists());
}
