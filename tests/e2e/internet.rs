//! Hosts that are network namespaces of the test's own. Each has a TUN device, and a thread of the test
//! carries the packets between those, with delay, loss, narrow links and NAT. None has a way out.

use crate::common::{PRT, Process};
use nix::libc;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashSet},
    fs::{self, File},
    io::{Read, Write},
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};
use tempfile::TempDir;

/// Every host behind a NAT has this address, and every host has a container bridge with the other.
const PRIVATE: [u8; 4] = [192, 168, 1, 2];
const BRIDGE: &str = "172.17.0.1/16";
const LONGEST_QUEUE: Duration = Duration::from_secs(1);

/// How a host is connected. Two `FAR` hosts have a round trip of 100 ms, and lose 1% of their packets.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    pub delay: Duration,
    /// The share of its outgoing packets that are lost.
    pub loss: f64,
    pub bits_per_second: f64,
    pub nat: bool,
}

pub const FAR: Link =
    Link { delay: Duration::from_millis(25), loss: 0.005, bits_per_second: 1e9, nat: false };
pub const BEHIND_NAT: Link = Link { nat: true, ..FAR };
pub const NEAR: Link = Link { delay: Duration::ZERO, loss: 0.0, ..FAR };

#[derive(Default)]
struct Routing {
    cuts: HashSet<[usize; 2]>,
    sent: Vec<usize>,
}

pub struct Internet {
    namespaces: Vec<String>,
    names: Vec<&'static str>,
    routing: Arc<Mutex<Routing>>,
    directory: TempDir,
}

fn ip(arguments: &str) {
    let ended =
        Command::new("ip").args(arguments.split(' ')).output().expect("iproute2 is installed");
    assert!(ended.status.success(), "ip {arguments}: {}", String::from_utf8_lossy(&ended.stderr));
}

fn public(host: usize) -> [u8; 4] {
    [192, 0, 2, host as u8 + 1]
}

/// Runs `work` on a thread inside the namespace. The sockets and threads that it makes stay there.
fn inside<T: Send>(namespace: &str, work: impl FnOnce() -> T + Send) -> T {
    let enter = || {
        let namespace = File::open(Path::new("/run/netns").join(namespace)).unwrap();
        // SAFETY: it takes an open descriptor, and changes only this thread.
        assert_eq!(unsafe { libc::setns(namespace.as_raw_fd(), libc::CLONE_NEWNET) }, 0);
        work()
    };
    std::thread::scope(|scope| scope.spawn(enter).join().unwrap())
}

fn open_tun() -> File {
    let device = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")
        .unwrap();
    let mut request = [0u8; size_of::<libc::ifreq>()];
    request[..4].copy_from_slice(b"eth0");
    request[libc::IFNAMSIZ..][..2]
        .copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as u16).to_ne_bytes());
    // SAFETY: the request is as large as an `ifreq`, and outlives the call.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
    assert_eq!(result, 0);
    device
}

/// Replaces the address at `at` in an IPv4 packet, and mends the checksums of IP, and of TCP or UDP.
fn translate(packet: &mut [u8], at: usize, address: [u8; 4]) {
    let word = |bytes: &[u8]| u32::from(u16::from_be_bytes([bytes[0], bytes[1]]));
    let change: u32 = [0, 2]
        .map(|half| (word(&packet[at + half..]) ^ 0xffff) + word(&address[half..]))
        .iter()
        .sum();
    packet[at..at + 4].copy_from_slice(&address);
    let transport = match packet[9] {
        6 => Some(36),
        17 => Some(26),
        _ => None,
    };
    for checksum in transport.into_iter().chain([10]) {
        let sum = (word(&packet[checksum..]) ^ 0xffff) + change;
        packet[checksum..checksum + 2]
            .copy_from_slice(&(!(((sum - 1) % 0xffff + 1) as u16)).to_be_bytes());
    }
}

fn carry(mut devices: Vec<File>, links: Vec<Link>, routing: Weak<Mutex<Routing>>) {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let mut free = vec![Instant::now(); links.len()];
    let mut on_the_way = BinaryHeap::<Reverse<(Instant, usize, Vec<u8>)>>::new();
    let mut buffer = [0; 2048];
    let waited =
        |device: &File| libc::pollfd { fd: device.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    let mut readable: Vec<_> = devices.iter().map(waited).collect();
    while let Some(routing) = routing.upgrade() {
        let wait = on_the_way
            .peek()
            .map_or(50, |next| (next.0.0 - Instant::now()).as_micros().div_ceil(1000));
        // SAFETY: the pointer and the length are those of the vector.
        unsafe { libc::poll(readable.as_mut_ptr(), readable.len() as _, wait as i32) };
        let mut routing = routing.lock().unwrap();
        for from in (0..links.len()).filter(|from| readable[*from].revents != 0) {
            while let Ok(length) = devices[from].read(&mut buffer) {
                let packet = &mut buffer[..length];
                let now = Instant::now();
                let to =
                    (0..links.len()).find(|to| packet[0] == 0x45 && packet[16..20] == public(*to));
                let Some(to) =
                    to.filter(|to| !routing.cuts.contains(&[from.min(*to), from.max(*to)]))
                else {
                    continue;
                };
                let is_new_connection = packet[9] == 6 && packet[33] & 0x12 == 0x02;
                let is_lost = rng.random_bool(links[from].loss + links[to].loss)
                    || free[from] - now > LONGEST_QUEUE;
                if is_lost || links[to].nat && is_new_connection {
                    continue;
                }
                translate(packet, 12, public(from));
                translate(packet, 16, if links[to].nat { PRIVATE } else { public(to) });
                free[from] = now.max(free[from])
                    + Duration::from_secs_f64(8.0 * length as f64 / links[from].bits_per_second);
                routing.sent[from] += length;
                on_the_way.push(Reverse((
                    free[from] + links[from].delay + links[to].delay,
                    to,
                    packet.into(),
                )));
            }
        }
        while on_the_way.peek().is_some_and(|next| next.0.0 <= Instant::now()) {
            let Reverse((_, to, packet)) = on_the_way.pop().unwrap();
            let _ = devices[to].write(&packet);
        }
    }
}

impl Internet {
    /// The hosts get the addresses 192.0.2.1, 192.0.2.2 and so on. The first is their name server.
    pub fn new(hosts: &[(&'static str, Link)]) -> Self {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let prefix = format!("prt-{}-{}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
        let internet = Self {
            namespaces: hosts.iter().map(|(name, _)| format!("{prefix}-{name}")).collect(),
            names: hosts.iter().map(|host| host.0).collect(),
            routing: Arc::new(Mutex::new(Routing {
                sent: vec![0; hosts.len()],
                ..Routing::default()
            })),
            directory: tempfile::tempdir().unwrap(),
        };
        fs::write(internet.directory.path().join("resolv.conf"), "nameserver 192.0.2.1\n").unwrap();
        let mut devices = Vec::new();
        for (index, (namespace, (name, link))) in internet.namespaces.iter().zip(hosts).enumerate()
        {
            fs::create_dir(internet.folder(name)).unwrap();
            ip(&format!("netns add {namespace}"));
            devices.push(inside(namespace, open_tun));
            let address = std::net::Ipv4Addr::from(if link.nat { PRIVATE } else { public(index) });
            let commands = [
                "link set lo up",
                "link add name docker0 up type bridge",
                &format!("address add {BRIDGE} dev docker0"),
                &format!("address add {address}/24 dev eth0"),
                "link set eth0 up",
                "route add default dev eth0",
            ];
            commands.iter().for_each(|command| internet.ip(name, command));
        }
        let links = hosts.iter().map(|host| host.1).collect();
        let routing = Arc::downgrade(&internet.routing);
        std::thread::spawn(move || carry(devices, links, routing));
        internet
    }

    fn index(&self, host: &str) -> usize {
        self.names.iter().position(|name| *name == host).unwrap()
    }

    pub fn ip(&self, host: &str, arguments: &str) {
        ip(&format!("-n {} {arguments}", self.namespaces[self.index(host)]));
    }

    pub fn folder(&self, host: &str) -> PathBuf {
        self.directory.path().join(host)
    }

    pub fn inside<T: Send>(&self, host: &str, work: impl FnOnce() -> T + Send) -> T {
        inside(&self.namespaces[self.index(host)], work)
    }

    /// Starts a shell command on `host`, in that host's folder, with our `prt` on the path.
    pub fn start(&self, host: &str, variables: &[(&str, String)], line: &str) -> Process {
        let mut command = Command::new("ip");
        // `ip netns exec` gives the command mounts of its own.
        let script = format!("mount --bind ../resolv.conf /etc/resolv.conf && exec {line}");
        command.args(["netns", "exec", &self.namespaces[self.index(host)], "sh", "-c", &script]);
        let path = format!(
            "{}:{}",
            Path::new(PRT).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        command.current_dir(self.folder(host)).env("PATH", path).envs(variables.iter().cloned());
        Process::start(command)
    }

    /// Drops all packets between two hosts, or stops that.
    pub fn cut(&self, hosts: [&str; 2], is_cut: bool) {
        let mut pair = hosts.map(|host| self.index(host));
        let cuts = &mut self.routing.lock().unwrap().cuts;
        pair.sort_unstable();
        let _ = if is_cut { cuts.insert(pair) } else { cuts.remove(&pair) };
    }

    /// The bytes that `host` has sent.
    pub fn sent(&self, host: &str) -> usize {
        self.routing.lock().unwrap().sent[self.index(host)]
    }
}

impl Drop for Internet {
    fn drop(&mut self) {
        for namespace in &self.namespaces {
            let _ = Command::new("ip").args(["netns", "delete", namespace]).output();
        }
    }
}
