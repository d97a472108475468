//! `rexkv attest`: save evidence and look at it, write a policy from it or check it against
//! one, and amend a cluster's policy.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rexkv_attest::{
    Amendment, AmendmentKey, Attester, Draft, Evidence, Policy, ProviderConfig, Rejection, Rule,
    Verifier,
};
use rexkv_files::{read_text, write_new};
use zeroize::Zeroizing;

use crate::failure::Failure;
use crate::options::Options;

/// Save, read and check attestation evidence, and write or amend a policy
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

pub fn run(options: &Options, args: Args) -> Result<(), Failure> {
    match args.command {
        Command::Report { file } => report(&file, options.config_path()?),
        Command::Policy(args) => policy(&args),
        Command::Inspect { file } => inspect(&file),
        Command::Verify(args) => verify(&args),
        Command::Keygen { file } => keygen(&file),
        Command::Amend(args) => amend(&args),
    }
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Save this machine's evidence and collateral, from the provider in the config
    Report {
        /// The new file to write, or - for standard output
        file: PathBuf,
    },
    /// Print the strictest policy that admits the given evidence, and what it does not cover
    Policy(PolicyArgs),
    /// Print what evidence claims, without verifying it
    Inspect {
        /// A rexkv envelope, an SNP report, an Intel quote, a Nitro document, or a folder of
        /// Azure's or dstack's evidence
        file: PathBuf,
    },
    /// Check evidence against a policy, and name the rule that fails
    Verify(VerifyArgs),
    /// Make a key for signing amendments, and print its line for the policy
    Keygen {
        /// Where to write the private key
        file: PathBuf,
    },
    /// Sign a new policy for an existing cluster
    Amend(AmendArgs),
}

#[derive(Debug, clap::Args)]
struct PolicyArgs {
    /// Evidence from each image and each kind of machine, in any form that `verify` takes
    #[arg(required = true)]
    evidence: Vec<PathBuf>,
    /// Collateral for every sample, as for `verify`; may be repeated
    #[arg(long, value_name = "FILE")]
    collateral: Vec<PathBuf>,
    /// Verify as of this time, such as 2026-03-01 or 2026-03-01T12:00:00Z [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<SystemTime>,
    /// Trust the software provider's root with this SHA-256, which protects nothing
    #[arg(long, value_name = "HEX", value_parser = parse_hex::<32>)]
    test_root: Option<[u8; 32]>,
}

#[derive(Debug, clap::Args)]
struct VerifyArgs {
    /// A rexkv envelope, an SNP report, an Intel quote, a Nitro document, or a folder of
    /// Azure's or dstack's evidence
    file: PathBuf,
    /// The policy, in TOML
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    /// AMD's certificates or revocation list in PEM or DER, or Intel's collateral in JSON; may
    /// be repeated
    #[arg(long, value_name = "FILE")]
    collateral: Vec<PathBuf>,
    /// Verify as of this time, such as 2026-03-01 or 2026-03-01T12:00:00Z [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<SystemTime>,
    /// Require this report data, as 128 hex digits
    #[arg(long, value_name = "HEX", value_parser = parse_hex::<64>)]
    report_data: Option<[u8; 64]>,
    /// Take the policy as this cluster's genesis policy, and apply amendments to it
    #[arg(long, value_name = "ID", value_parser = parse_hex::<32>)]
    cluster: Option<[u8; 32]>,
    /// An amendment to apply
    #[arg(long, value_name = "FILE", requires = "cluster")]
    amendment: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
struct AmendArgs {
    /// The new policy, which replaces the old one whole
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    /// The private key from `rexkv attest keygen`
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The cluster id that `rexkv init` printed
    #[arg(long, value_name = "ID", value_parser = parse_hex::<32>)]
    cluster: [u8; 32],
    /// A number above that of every earlier amendment, starting at 1
    #[arg(long, value_name = "N")]
    serial: u64,
    /// Write the amendment to this new file instead of stdout
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

fn report(file: &Path, config: &Path) -> Result<(), Failure> {
    let config = ProviderConfig::read(config).map_err(Failure::usage)?;
    let attester = Attester::new(&config, None).map_err(Failure::usage)?;
    // No binding hashes to zeros, so the file is of no use on a link.
    let envelope = attester.report(&[0; 64]).and_then(|report| attester.envelope(&report, None));
    let envelope = envelope.map_err(Failure::usage)?;
    if let Some(problem) = attester.check_collateral() {
        eprintln!("warning: the collateral was not renewed: {problem}");
    }
    if file == Path::new("-") {
        return print(envelope);
    }
    save(file, &envelope, 0o644)?;
    eprintln!("Wrote {0}. `rexkv attest policy {0}` makes a policy of it.", file.display());
    Ok(())
}

fn policy(args: &PolicyArgs) -> Result<(), Failure> {
    let mut draft = Draft::new(args.at.unwrap_or_else(SystemTime::now), args.test_root);
    for file in &args.evidence {
        let mut evidence = Evidence::read(file).map_err(Failure::usage)?;
        evidence.add_collateral(&args.collateral).map_err(Failure::usage)?;
        draft.add(&evidence).map_err(|rejection| {
            Failure::refused(format!(
                "{}: {}",
                file.display(),
                explain(&rejection, &args.collateral)
            ))
        })?;
    }
    let policy = draft.policy().map_err(Failure::usage)?;
    eprintln!("This admits whatever made the evidence. Compare its values with your own build.");
    let caveats: String = draft.caveats().map(comment).collect();
    print(caveats + &policy.to_toml())
}

/// A paragraph as a TOML comment, and an empty line.
fn comment(paragraph: &str) -> String {
    let mut lines = Vec::<String>::new();
    for word in paragraph.split(' ') {
        match lines.last_mut().filter(|line| line.len() + word.len() < COMMENT_COLUMNS) {
            Some(line) => line.extend([" ", word]),
            None => lines.push(format!("# {word}")),
        }
    }
    lines.join("\n") + "\n\n"
}

const COMMENT_COLUMNS: usize = 100;

fn explain(rejection: &Rejection, collateral: &[PathBuf]) -> String {
    if rejection.rule() == Rule::Collateral && collateral.is_empty() {
        format!("{rejection}\n  name each file with --collateral")
    } else {
        rejection.to_string()
    }
}

fn inspect(file: &Path) -> Result<(), Failure> {
    let evidence = Evidence::read(file).map_err(Failure::usage)?;
    eprintln!("These claims are unverified. Check them with `rexkv attest verify`.");
    if let Some(amendment) = evidence.amendment() {
        let (serial, cluster) = (amendment.serial(), hex::encode(amendment.cluster_id()));
        eprintln!("The envelope carries amendment {serial} for cluster {cluster}.");
    }
    print(evidence.unverified_claims().to_string())
}

fn verify(args: &VerifyArgs) -> Result<(), Failure> {
    let policy = load(&args.policy, Policy::from_toml)?;
    let mut evidence = Evidence::read(&args.file).map_err(Failure::usage)?;
    evidence.add_collateral(&args.collateral).map_err(Failure::usage)?;
    let given = args.amendment.as_deref().map(|path| load(path, Amendment::from_text));
    let given = given.transpose()?;

    let verifier = Verifier::new(policy, args.cluster.unwrap_or_default());
    if args.cluster.is_some() {
        for amendment in given.iter().chain(evidence.amendment()) {
            verifier.learn(amendment).map_err(Failure::refused)?;
        }
    } else if evidence.amendment().is_some() {
        eprintln!("The envelope's amendment is ignored. Give --cluster to apply it.");
    }
    let now = args.at.unwrap_or_else(SystemTime::now);
    let claims = evidence.verify(&verifier.policy(), now);
    let claims =
        claims.map_err(|rejection| Failure::refused(explain(&rejection, &args.collateral)))?;
    if args.report_data.is_some_and(|wanted| wanted != *claims.report_data()) {
        return Err(Failure::refused(format!(
            "attestation rule `{}` failed: the report data is {}",
            Rule::Binding,
            hex::encode(claims.report_data())
        )));
    }
    match verifier.serial() {
        0 => eprintln!("Verified: the evidence meets the policy."),
        serial => eprintln!("Verified: the evidence meets amendment {serial}."),
    }
    if args.report_data.is_none() {
        eprintln!("It may be a recording: the report data is checked only with --report-data.");
    }
    print(claims.to_string())
}

fn keygen(file: &Path) -> Result<(), Failure> {
    let pem = AmendmentKey::generate_pem().map_err(Failure::usage)?;
    let key = AmendmentKey::from_pem(&pem).map_err(Failure::usage)?;
    save(file, pem.as_bytes(), 0o600)?;
    eprintln!("Wrote {}. Keep it offline: its holder can admit any code.", file.display());
    eprintln!("Put this line at the top of the policy before you create the cluster:");
    print(format!("amendment_key = \"{}\"\n", hex::encode(key.public_key())))
}

fn amend(args: &AmendArgs) -> Result<(), Failure> {
    let policy = load(&args.policy, Policy::from_toml)?;
    let key = load(&args.key, AmendmentKey::from_pem)?;
    if policy.has_test_root() {
        eprintln!("warning: this policy names a test root, so software can satisfy it");
    }
    let amendment =
        Amendment::sign(&key, args.cluster, args.serial, policy).map_err(Failure::usage)?;
    let Some(out) = &args.out else { return print(amendment.to_text()) };
    save(out, amendment.to_text().as_bytes(), 0o644)?;
    eprintln!("Wrote {}. Name it as `amendment` in every config file.", out.display());
    Ok(())
}

fn load<T, E: Display>(path: &Path, parse: fn(&str) -> Result<T, E>) -> Result<T, Failure> {
    let text = Zeroizing::new(read_text(path).map_err(Failure::usage)?);
    parse(&text).map_err(|error| Failure::usage(format!("{}: {error}", path.display())))
}

fn save(path: &Path, bytes: &[u8], mode: u32) -> Result<(), Failure> {
    write_new(path, bytes, mode)
        .map_err(|error| Failure::usage(format!("{} was not written: {error}", path.display())))
}

/// A reader that has seen enough, such as `head`, is no failure.
fn print(output: impl AsRef<[u8]>) -> Result<(), Failure> {
    let mut stdout = io::stdout();
    match stdout.write_all(output.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Failure::usage(format!("cannot write to stdout: {error}")))
        }
        _ => Ok(()),
    }
}

fn parse_hex<const N: usize>(text: &str) -> Result<[u8; N], String> {
    let mut bytes = [0; N];
    hex::decode_to_slice(text, &mut bytes).map_err(|_| format!("expected {} hex digits", 2 * N))?;
    Ok(bytes)
}

fn parse_time(text: &str) -> Result<SystemTime, &'static str> {
    humantime::parse_rfc3339_weak(text)
        .or_else(|_| humantime::parse_rfc3339(&format!("{text}T00:00:00Z")))
        .map_err(|_| "expected a time in UTC, such as 2026-03-01 or 2026-03-01T12:00:00Z")
}
