//! Writes the configs, certificates and keys of a new cluster.

use std::fmt::Write;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use rexkv_files::{in_file, parent, read_text, write_new};
use rexkv_net::pki::{Authority, DAY, DEFAULT_DAYS, Issued};
use rexkv_net::{Address, Config, Role, random};
use rexkv_proto::{Access, Layout, Mode, ReplicaId};
use zeroize::Zeroizing;

use crate::AdminError;

pub(crate) const PIN_COMMENT: &str = "\n# The pin: this process refuses every other cluster.\n";

#[derive(Debug)]
pub struct Scaffold {
    pub layout: Layout,
    pub peers: Vec<Address>,
    /// The text of an attestation policy.
    pub policy: Option<String>,
    /// An `[attestation]` table for every replica.
    pub attestation: Option<String>,
}

/// Files that are created together or not at all.
#[derive(Default)]
struct Files(Vec<(String, Zeroizing<Vec<u8>>, u32)>);

impl Scaffold {
    pub fn new(layout: Layout, peers: Vec<Address>) -> Self {
        Self { layout, peers, policy: None, attestation: None }
    }

    /// Overwrites nothing: if any of the files exists, none is written.
    pub fn write(&self, folder: &Path) -> Result<(), AdminError> {
        let (authority, ca) = Authority::create().map_err(AdminError::usage)?;
        let expires = SystemTime::now() + DAY * DEFAULT_DAYS;
        let mut files = Files::default();
        files.identity("ca", ca);
        let mut add = |name: &str, role: Role, intro: &str, tables: String| {
            files.identity(name, authority.issue(&role, expires).map_err(AdminError::usage)?);
            files.text(&format!("{name}.toml"), common(intro, name, &self.peers) + &tables);
            Ok::<_, AdminError>(())
        };
        for id in self.layout.all().iter() {
            let intro = format!(
                "Replica {id}. Its host needs ca.pem and replica-{id}.*, and no other key."
            );
            add(&format!("replica-{id}"), Role::Replica(id), &intro, self.replica_tables(id))?;
        }
        add("admin", Role::Admin, "The admin, who may do anything.", self.init_table())?;
        let intro = "A client for all keys. `rexkv cert client` makes one for a prefix.";
        add("client", Role::Client(Access::FULL), intro, String::new())?;

        for id in self.layout.all().iter().filter(|&id| self.layout.has_disk(id)) {
            files.0.push((format!("replica-{id}.seal"), random::<32>().to_vec().into(), 0o600));
        }
        if let Some(policy) = &self.policy {
            files.text("policy.toml", policy.clone());
        }
        files.write(folder)
    }

    fn replica_tables(&self, id: ReplicaId) -> String {
        let mut text = format!(
            "\n[replica]\n\
             # Without this setting the replica listens on loopback only.\n\
             listen = \"{}\"\n\
             # New data is refused beyond this. Leave the process a third more.\n\
             memory_quota = \"1 GiB\"\n\
             # Serves /healthz, /readyz and /metrics in plaintext.\n\
             # http = \"127.0.0.1:{}\"\n",
            self.peers[id.index()],
            9400 + u16::from(u8::from(id)),
        );
        if self.layout.has_disk(id) {
            _ = write!(
                text,
                "data_dir = \"data-{id}\"\n\
                 # The log is sealed with this key. A key broker can supply it instead:\n\
                 # sealing_key_command = [\"program\", \"argument\"]\n\
                 sealing_key_file = \"replica-{id}.seal\"\n"
            );
        }
        match (&self.attestation, &self.policy) {
            (Some(table), _) => _ = write!(text, "\n{table}"),
            (None, Some(_)) => text.push_str(
                "\n[attestation]\n\
                 # Or \"gramine\". `collateral` lists this machine's certificates or Intel's JSON.\n\
                 provider = \"configfs-tsm\"\ncollateral = []\n",
            ),
            (None, None) => {}
        }
        text
    }

    fn init_table(&self) -> String {
        let mode = self.layout.mode();
        let thresholds = match mode {
            Mode::Rex { down } => format!("down = {down}"),
            Mode::Durable { faulty, rollbacks } => {
                format!("faulty = {faulty}\nrollbacks = {rollbacks}")
            }
            Mode::Volatile { faulty } => format!("faulty = {faulty}"),
            Mode::Hybrid { down, reviver } => {
                format!("down = {down}\nrevive = \"{}\"", reviver.name())
            }
        };
        let policy = if self.policy.is_some() { "policy = \"policy.toml\"\n" } else { "" };
        format!(
            "\n# What `rexkv init` fixes in the genesis record. Later edits change nothing.\n\
             [init]\nmode = \"{}\"\n{thresholds}\n{policy}",
            mode.name()
        )
    }
}

/// Issues `NAME.pem` and `NAME.key` beside the admin's config, with the CA's key from `ca_key`. A
/// client also gets `NAME.toml`. Returns the files written.
pub fn issue(
    admin: &Config,
    ca_key: &Path,
    name: &str,
    role: &Role,
    days: u32,
) -> Result<Vec<PathBuf>, AdminError> {
    let key = Zeroizing::new(read_text(ca_key).map_err(AdminError::usage)?);
    let ca = read_text(&admin.ca).map_err(AdminError::usage)?;
    let authority = Authority::from_pem(&ca, &key)
        .map_err(|error| AdminError::Usage(format!("{}: {error}", ca_key.display())))?;
    let issued =
        authority.issue(role, SystemTime::now() + DAY * days).map_err(AdminError::usage)?;
    let folder = parent(&admin.path);
    let mut files = Files::default();
    files.identity(name, issued);
    if let Role::Client(_) = role {
        let ca = admin.ca.strip_prefix(folder).unwrap_or(&admin.ca).display().to_string();
        let mut text = common(&format!("A client with the role {role}"), name, &admin.peers)
            .replace("\"ca.pem\"", &toml_edit::Value::from(ca).to_string());
        if let Some(id) = admin.cluster {
            _ = writeln!(text, "{PIN_COMMENT}cluster = \"{id}\"");
        }
        files.text(&format!("{name}.toml"), text);
    }
    files.write(folder)?;
    Ok(files.0.iter().map(|(name, ..)| folder.join(name)).collect())
}

/// Loopback addresses that nothing listens on.
///
/// Where the system allows it they share a random address of 127/8, so that no other program's
/// socket takes one of the ports while its replica is being restarted.
pub fn free_addresses(count: usize) -> io::Result<Vec<Address>> {
    let [a, b, c] = random();
    let private = Ipv4Addr::new(127, a | 1, b, c.clamp(1, 254));
    let host = if TcpListener::bind((private, 0)).is_ok() { private } else { Ipv4Addr::LOCALHOST };
    let held: Vec<_> =
        (0..count).map(|_| TcpListener::bind((host, 0))).collect::<Result<_, _>>()?;
    held.iter()
        .map(|l| Ok(Address { host: host.to_string(), port: l.local_addr()?.port() }))
        .collect()
}

fn common(intro: &str, name: &str, peers: &[Address]) -> String {
    let peers: Vec<String> = peers.iter().map(|peer| format!("\"{peer}\"")).collect();
    format!(
        "# {intro}\n# Paths are relative to this file.\n\n\
         # Replica 1, replica 2 and so on. An address can change; the order cannot.\n\
         peers = [{}]\n\n\
         # The CA to trust, and this process's own certificate and key.\n\
         ca = \"ca.pem\"\ncert = \"{name}.pem\"\nkey = \"{name}.key\"\n",
        peers.join(", ")
    )
}

impl Files {
    fn text(&mut self, name: &str, text: String) {
        self.0.push((name.into(), text.into_bytes().into(), 0o644));
    }

    fn identity(&mut self, name: &str, Issued { certificate, key }: Issued) {
        self.text(&format!("{name}.pem"), certificate);
        self.0.push((format!("{name}.key"), key.as_bytes().to_vec().into(), 0o600));
    }

    fn write(&self, folder: &Path) -> Result<(), AdminError> {
        fs::create_dir_all(folder).map_err(|e| AdminError::usage(in_file("create", folder, &e)))?;
        for (index, (name, bytes, mode)) in self.0.iter().enumerate() {
            let path = folder.join(name);
            if let Err(error) = write_new(&path, bytes, *mode) {
                let ours = index + usize::from(error.kind() != io::ErrorKind::AlreadyExists);
                self.0[..ours].iter().for_each(|(name, ..)| _ = fs::remove_file(folder.join(name)));
                let error = in_file("create", &path, &error);
                return Err(AdminError::Usage(format!("{error}; nothing was written")));
            }
        }
        Ok(())
    }
}
