//! The same scenarios on 802.11 radios that lose 30% of their frames.

use netns_testbed::{Medium, Routing, Testbed, Topology, wait_until, with_radios};

use crate::links::{BY_RING, DEAF, bystander_learns, ends_share};
use crate::support::*;

fn on_radios(medium: Medium, topology: Topology, args: &[&str]) -> Testbed {
    start(Testbed::builder(topology.with_loss(0.3)).medium(medium).seed(1), args)
}

fn overhears(medium: Medium) {
    let bed = on_radios(medium, Topology::full(3), &BY_RING);
    assert!(bystander_learns(&bed, true));
    let monitors = || run(bed.node(2).command("iw").arg("dev")).matches("type monitor").count();
    assert_eq!(monitors(), 1);
    bed.node(2).kill();
    wait_until("the monitor interface is gone", || monitors() == 0);

    bed.node(2).start(&DEAF);
    wait_for_neighbours(bed.node(2), 2);
    assert!(!bystander_learns(&bed, false));
}

#[test]
fn an_802_11s_chain_shares_a_file() {
    with_radios(|| ends_share(&on_radios(Medium::Mesh80211s, Topology::chain(3), &[]), "/file"));
}

mod long {
    use super::*;

    #[test]
    #[ignore = "needs a guest of its own"]
    fn an_ad_hoc_chain_shares_a_file() {
        with_radios(|| ends_share(&on_radios(Medium::Ibss, Topology::chain(3), &[]), "/file"));
    }

    #[test]
    #[ignore = "needs a guest of its own"]
    fn a_third_ad_hoc_radio_overhears_an_answer() {
        with_radios(|| overhears(Medium::Ibss));
    }

    #[test]
    #[ignore = "needs a guest of its own"]
    fn a_third_802_11s_radio_overhears_an_answer() {
        with_radios(|| overhears(Medium::Mesh80211s));
    }

    #[test]
    #[ignore = "needs a guest of its own"]
    fn a_chain_works_over_batman_adv() {
        with_radios(|| {
            ends_share(
                &start(
                    Testbed::builder(Topology::chain(3))
                        .medium(Medium::Ibss)
                        .routing(Routing::BatmanAdv),
                    &[],
                ),
                "/file",
            )
        });
    }

    #[test]
    #[ignore = "needs a guest of its own"]
    fn radios_that_miss_together_pay_once() {
        // The origin keeps its pace while a guest that is short of the processor settles its claims.
        netns_testbed::with_radios_alone(|| {
            let bed = start(
                Testbed::builder(Topology::full(3).with_loss(0.3))
                    .medium(Medium::Ibss)
                    .uplink_rate(MIB as u64),
                &[],
            );
            let file = File::at(&bed, "/update", 2 * MIB);
            let downloads: Vec<_> =
                bed.nodes().iter().map(|node| node.spawn_curl(&file.url, &[])).collect();
            downloads.into_iter().for_each(|download| file.is_in(&download.wait()));
            assert!(file.copies_sent(&bed) <= 1.3, "{}", file.copies_sent(&bed));
        });
    }
}
