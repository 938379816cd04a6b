//! A released daemon beside this one. `tests/run --long` builds it, and runs these.

use netns_testbed::{Crowd, Route, Testbed, Topology, wait_until};

use crate::support::*;
use crate::uplink::line;

const RELEASES: [&str; 1] = ["6b39383"];

/// The nodes with even numbers run the release.
fn mixed(release: &str, builder: netns_testbed::Builder) -> Testbed {
    let bed = builder.build().unwrap();
    for node in bed.nodes().iter().step_by(2) {
        node.set_program(installed(&format!("../released/{release}/coopcached")));
    }
    bed.start_all(&PATIENT);
    bed
}

mod long {
    use super::*;

    #[test]
    #[ignore = "needs a build of each release"]
    fn old_and_new_share_both_ways_and_make_one_download() {
        for release in RELEASES {
            let bed =
                mixed(release, Testbed::builder(Topology::chain(4)).uplink_rate(4 * MIB as u64));
            for (first, second) in [(0, 1), (1, 0), (1, 3), (0, 2)] {
                let file = File::at(&bed, &format!("/held-{first}-{second}"), MIB);
                file.comes_to(bed.node(first), "origin");
                file.comes_to(bed.node(second), "peer");

                let file = File::at(&bed, &format!("/followed-{first}-{second}"), 12 * MIB);
                let fetcher = bed.node(first).spawn_curl(&file.url, &[]);
                wait_until("the first has begun", || fetcher.received_bytes() > 0);
                file.comes_to(bed.node(second), "peer");
                file.is_in(&fetcher.wait());
                assert!(file.copies_sent(&bed) <= 1.02, "{release}: {}", file.copies_sent(&bed));
            }
            let fetched = Crowd::new(bed.origin(), 1, 1, 16 * MIB).fetch(bed.nodes(), Route::Proxy);
            assert!(fetched.whole == 4 && fetched.copies <= 1.05, "{release}: {fetched:?}");
            bed.nodes()
                .iter()
                .for_each(|node| assert_eq!(figure(node, "/datagrams/dropped/malformed"), 0));
        }
    }

    #[test]
    #[ignore = "needs a build of each release"]
    fn a_new_daemon_follows_an_old_one_on_a_slow_line_and_an_old_one_relays_news_of_the_line() {
        for release in RELEASES {
            let bed =
                mixed(release, Testbed::builder(Topology::chain(4)).uplink(line("512kbit,600ms")));
            let file = File::at(&bed, "/file", 768 * KIB);
            let fetcher = bed.node(0).spawn_curl(&file.url, &[]);
            wait_until("the old one has begun", || fetcher.received_bytes() > 0);
            file.comes_to(bed.node(1), "peer");
            assert!(file.copies_sent(&bed) <= 1.1, "{release}: {}", file.copies_sent(&bed));

            bed.set_line(0, false);
            let _waiting = bed.node(1).spawn_curl(&bed.origin().url("/other"), &[]);
            crate::uplink::wait_for_line(&bed.nodes()[3..], false);
            assert_eq!(figure(bed.node(2), "/datagrams/dropped/malformed"), 0);
        }
    }
}
