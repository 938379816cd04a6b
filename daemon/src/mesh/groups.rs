//! Which multicast groups an interface listens to, and which it sends to.
//!
//! An interface sends by IPv6 if it can, and else by IPv4. One that has both listens to both, so it
//! hears everyone. For neighbours that lack IPv6 to hear it too, it sends them a copy, in a group
//! that only they join: nobody gets a datagram twice, and a link without them carries no copies.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::Interface;

const IPV6_GROUP: IpAddr = IpAddr::V6(Ipv6Addr::new(0xff12, 0, 0, 0, 0, 0, 0xc00c, 0xac4e));
const IPV4_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 255, 31, 42));
const COPIES_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 255, 31, 43));

/// The first beacons are copied, since an idle neighbour may not speak for many seconds.
const COPY_AT_FIRST: Duration = Duration::from_secs(3);
/// Longer than a neighbour that is still there can stay silent.
const COPY_AFTER_HEARING: Duration = Duration::from_secs(90);

pub(super) struct Groups {
    pub interface: Interface,
    copy_until: Instant,
    /// A socket for each group joined, as one socket can join only twenty. The mesh's sockets get
    /// what any socket has joined, and closing these leaves the groups.
    memberships: Vec<Socket>,
}

impl Groups {
    pub(super) fn new(interface: Interface, now: Instant) -> Self {
        Self { interface, copy_until: now + COPY_AT_FIRST, memberships: Vec::new() }
    }

    pub(super) fn join(&mut self) -> io::Result<()> {
        for &group in self.to_listen_to() {
            let socket = Socket::new(Domain::for_address((group, 0).into()), Type::DGRAM, None)?;
            let id = self.interface.id;
            match group {
                IpAddr::V6(group) => socket.join_multicast_v6(&group, id)?,
                IpAddr::V4(group) => {
                    socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(id))?;
                }
            }
            self.memberships.push(socket);
        }
        Ok(())
    }

    pub(super) fn heard_ipv4(&mut self, now: Instant) {
        self.copy_until = now + COPY_AFTER_HEARING;
    }

    pub(super) fn to_send_to(&self, now: Instant) -> &'static [IpAddr] {
        match (self.interface.has_ipv6(), self.interface.has_ipv4()) {
            (true, true) if now < self.copy_until => &[IPV6_GROUP, COPIES_GROUP],
            (true, _) => &[IPV6_GROUP],
            (false, true) => &[IPV4_GROUP],
            (false, false) => &[],
        }
    }

    fn to_listen_to(&self) -> &'static [IpAddr] {
        match (self.interface.has_ipv6(), self.interface.has_ipv4()) {
            (true, true) => &[IPV6_GROUP, IPV4_GROUP],
            (true, false) => &[IPV6_GROUP],
            (false, true) => &[IPV4_GROUP, COPIES_GROUP],
            (false, false) => &[],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn groups(addresses: &[&str], now: Instant) -> Groups {
        let addresses = addresses.iter().map(|address| address.parse().unwrap()).collect();
        Groups::new(Interface { addresses, ..Interface::default() }, now)
    }

    fn copies_heard(sender: &Groups, listener: &Groups, now: Instant) -> usize {
        sender
            .to_send_to(now)
            .iter()
            .filter(|group| listener.to_listen_to().contains(group))
            .count()
    }

    #[test]
    fn interfaces_with_a_family_in_common_hear_each_other_once() {
        let now = Instant::now();
        let [v6, both, v4] =
            [&["fe80::1"][..], &["fe80::2", "10.0.0.2"], &["10.0.0.3"]].map(|a| groups(a, now));
        let all = [&v6, &both, &v4];
        let heard = all.map(|sender| all.map(|listener| copies_heard(sender, listener, now)));
        assert_eq!(heard, [[1, 1, 0], [1, 1, 1], [0, 1, 1]]);
    }

    #[test]
    fn copies_are_sent_only_while_someone_speaks_ipv4() {
        let start = Instant::now();
        let mut both = groups(&["fe80::2", "10.0.0.2"], start);
        let later = start + COPY_AT_FIRST;
        assert_eq!(both.to_send_to(later), [IPV6_GROUP]);
        both.heard_ipv4(later);
        assert_eq!(both.to_send_to(later), [IPV6_GROUP, COPIES_GROUP]);
        assert_eq!(both.to_send_to(later + COPY_AFTER_HEARING), [IPV6_GROUP]);
    }
}
