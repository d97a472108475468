//! `rexkv plan`: the paper's bounds, in plain words.

use clap::builder::RangedU64ValueParser;
use rexkv_proto::bounds::{DynamicFaults, LayoutError, StaticFaults, byzantine_replicas};
use rexkv_proto::revival::Revival;
use rexkv_proto::{Layout, MAX_REPLICAS, Mode, Reviver};
use serde::Serialize;

use crate::describe::{clones, headline, revivals, reviver};
use crate::failure::Failure;
use crate::output::count;

#[derive(Debug, clap::Args)]
#[command(arg_required_else_help = true)]
pub struct Args {
    /// Replicas that may be lost or rolled back
    #[arg(long, value_name = "K", value_parser = small(), conflicts_with_all = ["down", "crashes"])]
    faulty: Option<usize>,
    /// How many of the faulty ones may be rolled back [default: K]
    #[arg(long, value_name = "R", value_parser = small(), requires = "faulty")]
    rollbacks: Option<usize>,
    /// Other replicas that may restart [default: all]
    #[arg(long, value_name = "B", value_parser = small(), requires = "faulty")]
    restarts: Option<usize>,
    /// Replicas that may be down for good
    #[arg(long, value_name = "D", value_parser = small(), conflicts_with = "replicas")]
    down: Option<usize>,
    /// Replicas that may crash at once, those D included [default: D]
    #[arg(long, value_name = "C", value_parser = small(), requires = "down")]
    crashes: Option<usize>,
    /// List what each mode survives with this many replicas
    #[arg(long, value_name = "N", value_parser = small().range(1..=MAX_REPLICAS as u64))]
    replicas: Option<usize>,
    /// With --down or --replicas: plan for hybrid mode, whose revivals are of this kind
    #[arg(long, value_parser = reviver(), conflicts_with = "faulty")]
    revive: Option<Reviver>,
    #[arg(long)]
    json: bool,
}

/// The JSON form of one layout.
#[derive(Debug, Serialize)]
struct Plan {
    replicas: usize,
    mode: &'static str,
    disks: usize,
    write_quorum: usize,
    read_quorum: usize,
    /// Replicas that can lose their memory at the same moment.
    restarts_at_once: usize,
    permanent_losses: usize,
    /// `null` for any number.
    rollbacks: Option<usize>,
    clone_safe: bool,
    survives_power_cut: bool,
    byzantine_replicas: usize,
    /// In `hybrid` mode, how many rolled-back disks a revival bears.
    #[serde(skip_serializing_if = "Option::is_none")]
    revival_rollbacks: Option<usize>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    options: Vec<Plan>,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let layouts = match (args.faulty, args.down, args.replicas) {
        (Some(faulty), _, replicas) => {
            let faults =
                StaticFaults { faulty, rollbacks: args.rollbacks, restarts: args.restarts };
            faults.layout(replicas.unwrap_or(faults.fewest_replicas())).map(|layout| vec![layout])
        }
        (_, Some(down), _) => {
            let faults = DynamicFaults { down, crashes: args.crashes.unwrap_or(down) };
            let with_disks = |rex: Layout| match args.revive {
                Some(reviver) => Layout::planned(rex.replicas(), Mode::Hybrid { down, reviver }),
                None => Ok(rex),
            };
            faults.smallest_layout().and_then(with_disks).map(|layout| vec![layout])
        }
        (_, _, Some(replicas)) => options(replicas, args.revive.unwrap_or_default()),
        _ => return Err(Failure::usage("give --faulty, --down or --replicas")),
    };
    let layouts = layouts.map_err(Failure::usage)?;
    if layouts[0].replicas() > MAX_REPLICAS {
        note!("warning: rexkv runs at most {MAX_REPLICAS} replicas");
    }
    if args.json {
        let mut plan = Plan::of(layouts[0]);
        if layouts.len() > 1 {
            plan.options = layouts.into_iter().map(Plan::of).collect();
        }
        say!("{}", serde_json::to_string_pretty(&plan).map_err(Failure::usage)?);
    } else {
        say!("{}", layouts.into_iter().map(describe).collect::<Vec<_>>().join("\n\n"));
    }
    Ok(())
}

/// Every layout of this size that no other in its mode beats, with the default first.
fn options(replicas: usize, reviver: Reviver) -> Result<Vec<Layout>, LayoutError> {
    let most = Mode::rex_for(replicas).spare();
    let thresholds = || (most.min(1)..=most).rev();
    let rex = thresholds().map(|down| Mode::Rex { down });
    let durable = thresholds().filter_map(|faulty| {
        let modes = (0..=faulty).rev().map(|rollbacks| Mode::Durable { faulty, rollbacks });
        modes.into_iter().find(|&mode| Layout::new(replicas, mode).is_ok())
    });
    let volatile = thresholds().map(|faulty| Mode::Volatile { faulty });
    let hybrid = thresholds().map(|down| Mode::Hybrid { down, reviver });
    rex.chain(durable)
        .chain(volatile)
        .chain(hybrid)
        .map(|mode| Layout::new(replicas, mode))
        .collect()
}

fn describe(layout: Layout) -> String {
    let plan = Plan::of(layout);
    let restarts = match (layout.mode(), plan.restarts_at_once) {
        (Mode::Rex { .. } | Mode::Hybrid { .. }, at_once) => {
            format!("{at_once}, lost replicas included; any number in turn")
        }
        (Mode::Durable { .. }, _) => "all".into(),
        (Mode::Volatile { .. }, ever) => {
            format!(
                "{ever} in the cluster's life, lost replicas included; {} for keys with conditional updates",
                plan.permanent_losses
            )
        }
    };
    let revivals = revivals(layout).map(|text| format!("\n  {:18}{text}", "revival"));
    let trust = if revivals.is_some() { " until it is revived" } else { "" };
    let rollbacks =
        plan.rollbacks.map_or(format!("any number: it trusts no disk{trust}"), |rollbacks| {
            format!("{rollbacks}; beyond that it is NOT safe, and can return old values")
        });
    let power_cut = if plan.survives_power_cut { "survives" } else { "loses all data" };
    let rows = [
        ("disks", plan.disks.to_string()),
        ("quorums", format!("{} to write, {} to read", plan.write_quorum, plan.read_quorum)),
        ("restarts at once", restarts),
        ("permanent losses", plan.permanent_losses.to_string()),
        ("rollbacks", rollbacks),
        ("clones", clones(layout)),
        ("full power cut", power_cut.into()),
        (
            "Byzantine needs",
            format!("{} for as many faulty ones", count(plan.byzantine_replicas, "replica")),
        ),
    ];
    headline(layout)
        + &rows.map(|(name, text)| format!("\n  {name:18}{text}")).concat()
        + &revivals.unwrap_or_default()
}

impl Plan {
    fn of(layout: Layout) -> Self {
        let (replicas, mode) = (layout.replicas(), layout.mode());
        Self {
            replicas,
            mode: mode.name(),
            disks: layout.disks(),
            write_quorum: layout.write_quorum(),
            read_quorum: layout.read_quorum(),
            restarts_at_once: layout.restarts_left(replicas).unwrap_or(replicas),
            permanent_losses: mode.spare(),
            rollbacks: if let Mode::Durable { rollbacks, .. } = mode {
                Some(rollbacks)
            } else {
                None
            },
            clone_safe: layout.is_clone_safe(),
            survives_power_cut: layout.disks() > 0,
            byzantine_replicas: byzantine_replicas(mode.spare()),
            revival_rollbacks: Revival::allowance(layout, replicas).ok(),
            options: Vec::new(),
        }
    }
}

fn small() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(0..=1_000_000)
}
