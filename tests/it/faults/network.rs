//! Machines in network namespaces, around a hub that routes, filters and holds the clients.
//!
//! Each replica has one address for each view. The hub can therefore cut some clients off from a
//! replica, or send them to its clone, while others notice nothing. No route leads outside.

use std::fmt::Write;
use std::process::Command;

use crate::harness::run;

/// The view of the replicas themselves and of the admin.
pub const PEERS: usize = 0;
pub const CLIENT_VIEWS: [usize; 2] = [1, 2];
pub const VIEWS: [usize; 3] = [PEERS, 1, 2];
pub const PORT: u16 = 7400;

/// Every command names one of these namespaces, so none can change the real network.
#[derive(Clone)]
pub struct Network {
    pub name: String,
}

/// Removes the namespaces, and with them their links and rules, when dropped.
pub struct Created {
    pub network: Network,
    namespaces: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Party {
    Machine(usize),
    Clients(usize),
}

pub fn address(view: usize, id: usize) -> String {
    format!("10.77.{view}.{id}")
}

impl Created {
    pub fn new(machines: usize) -> Self {
        let network = Network { name: format!("rexkv-{:012x}", fastrand::u64(..1 << 48)) };
        let mut created = Self { network: network.clone(), namespaces: Vec::new() };
        for name in (1..=machines).map(|machine| network.machine(machine)).chain([network.hub()]) {
            run(Command::new("ip").args(["netns", "add", &name]), b"").exits(0);
            created.namespaces.push(name);
        }
        let hub = network.hub();
        run(inside(&hub, "tee").arg("/proc/sys/net/ipv4/ip_forward"), b"1").exits(0);
        for machine in 1..=machines {
            let (name, subnet) = (network.machine(machine), format!("10.70.{machine}"));
            let near = format!(
                "link add m{machine} type veth peer name uplink netns {name}
                 address add {subnet}.1/24 dev m{machine}
                 link set m{machine} up"
            );
            let far = format!(
                "address add {subnet}.2/24 dev uplink
                 link set uplink up
                 link set lo up
                 route add 10.0.0.0/8 via {subnet}.1"
            );
            ip(&hub, &near);
            ip(&name, &far);
        }
        created
    }
}

impl Drop for Created {
    fn drop(&mut self) {
        for name in &self.namespaces {
            _ = Command::new("ip").args(["netns", "delete", name]).status();
        }
    }
}

impl Network {
    pub fn hub(&self) -> String {
        format!("{}-hub", self.name)
    }

    pub fn machine(&self, machine: usize) -> String {
        format!("{}-{machine}", self.name)
    }

    /// Gives a machine the addresses of replica `id`, in place of any that it had.
    pub fn assign(&self, machine: usize, id: usize) {
        let adds = VIEWS.map(|view| format!("address add {}/32 dev lo\n", address(view, id)));
        ip(&self.machine(machine), &format!("address flush dev lo\n{}", adds.concat()));
    }

    /// Makes the hub send one view's traffic for replica `id` to this machine.
    pub fn route(&self, view: usize, id: usize, machine: usize) {
        ip(&self.hub(), &format!("route replace {} via 10.70.{machine}.2", address(view, id)));
    }

    /// Drops `percent` of the packets that go from the first of each pair to the second.
    pub fn drop_packets(&self, pairs: &[(Party, Party)], percent: u32) {
        let mut rules = String::from("add table ip faults\nadd chain ip faults lossy\n");
        for hook in ["input", "forward", "output"] {
            let chain = format!("ip faults at_{hook}");
            _ = writeln!(rules, "add chain {chain} {{ type filter hook {hook} priority 0; }}");
            _ = writeln!(rules, "flush chain {chain}\nadd rule {chain} jump lossy");
        }
        let chance = format!("numgen random mod 101 <= {percent}");
        for &pair in pairs {
            let packets = match pair {
                (Party::Machine(a), Party::Machine(b)) => format!("iifname m{a} oifname m{b}"),
                (Party::Machine(from), Party::Clients(view)) => {
                    format!("iifname m{from} ip saddr {}/24", address(view, 0))
                }
                (Party::Clients(view), Party::Machine(to)) => {
                    format!("oifname m{to} ip daddr {}/24", address(view, 0))
                }
                (Party::Clients(_), Party::Clients(_)) => continue,
            };
            _ = writeln!(rules, "add rule ip faults lossy {packets} {chance} counter drop");
        }
        self.nft(&rules);
    }

    /// Ends all loss, and returns how many packets were dropped.
    pub fn heal(&self) -> u64 {
        let rules = self.nft("list ruleset");
        self.nft("flush ruleset");
        let counters = rules.split("counter packets ").skip(1);
        counters.map(|text| text.split(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    fn nft(&self, script: &str) -> String {
        run(inside(&self.hub(), "nft").args(["-f", "-"]), script.as_bytes()).exits(0).text()
    }
}

/// `ip` replaces itself with the program, so the child's id is the program's.
pub fn inside(namespace: &str, program: &str) -> Command {
    let mut command = Command::new("ip");
    command.args(["netns", "exec", namespace, program]);
    command
}

fn ip(namespace: &str, script: &str) {
    let script = format!("{script}\n");
    run(Command::new("ip").args(["-n", namespace, "-batch", "-"]), script.as_bytes()).exits(0);
}
