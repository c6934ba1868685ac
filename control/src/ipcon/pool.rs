//! The addresses lent to communications.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

/// The last address of each lent subnet, by its first.
#[derive(Default)]
pub(super) struct Lent(BTreeMap<u32, u32>);

/// One share's part of each pool, so that no two nodes of a cluster lend the same address.
pub(super) fn part_of(pools: &[Ipv4Net], share: usize, shares: usize) -> Vec<Ipv4Net> {
    let bits = shares.next_power_of_two().ilog2() as u8;
    let part = |pool: &Ipv4Net| pool.subnets(pool.prefix_len() + bits).ok()?.nth(share);
    pools.iter().filter_map(part).collect()
}

impl Lent {
    /// The first free subnet that has room for `hosts`.
    pub(super) fn take(&mut self, pools: &[Ipv4Net], hosts: usize) -> Option<Ipv4Net> {
        // A subnet's first and last addresses are not for hosts.
        let size = u64::from(u32::try_from(hosts + 2).ok()?.checked_next_power_of_two()?);
        let first = pools.iter().find_map(|pool| {
            let (start, last) = (pool.network().to_bits(), pool.broadcast().to_bits());
            let mut first = u64::from(start);
            for (&taken, &taken_last) in self.0.range(start..=last) {
                if first + size <= taken.into() {
                    break;
                }
                first = (u64::from(taken_last) + 1).next_multiple_of(size);
            }
            (first + size - 1 <= last.into()).then_some(first as u32)
        })?;
        let subnet = Ipv4Net::new(Ipv4Addr::from_bits(first), 32 - size.ilog2() as u8).ok()?;
        self.0.insert(first, subnet.broadcast().to_bits());
        Some(subnet)
    }

    pub(super) fn give_back(&mut self, subnet: Ipv4Net) {
        self.0.remove(&subnet.network().to_bits());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_share_has_its_own_part_of_a_pool() {
        let pools = ["10.0.0.0/16".parse().unwrap()];
        let part = |share, shares| part_of(&pools, share, shares)[0].to_string();
        assert_eq!(part(0, 1), "10.0.0.0/16");
        assert_eq!([part(0, 3), part(2, 3)], ["10.0.0.0/18", "10.0.128.0/18"]);
    }

    #[test]
    fn subnets_are_aligned_apart_and_used_again() {
        let pools = ["10.0.0.0/28", "255.255.255.252/30"].map(|pool| pool.parse().unwrap());
        let mut lent = Lent::default();
        let taken = [2, 3, 2, 6, 2, 2].map(|hosts| {
            lent.take(&pools, hosts)
                .map(|subnet| subnet.to_string())
                .unwrap_or_default()
        });
        assert_eq!(
            taken,
            [
                "10.0.0.0/30",
                "10.0.0.8/29",
                "10.0.0.4/30",
                "",
                "255.255.255.252/30",
                ""
            ]
        );
        lent.give_back(taken[1].parse().unwrap());
        assert_eq!(lent.take(&pools, 6), taken[1].parse().ok());
    }
}
