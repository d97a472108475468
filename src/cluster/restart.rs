//! `rexkv restart [ID...] -- COMMAND`

use std::process::Stdio;
use std::time::Duration;

use rexkv_admin::Survey;
use rexkv_net::Config;
use rexkv_proto::ReplicaId;

use crate::failure::Failure;
use crate::options::Options;
use crate::watch::{replica_ids, wait};

/// How long each wait lasts, unless `--timeout` says otherwise. A large recovery takes a while.
const PATIENCE: Duration = Duration::from_secs(300);

#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  rexkv restart -- ssh root@{host} systemctl restart rexkv@{id}")]
pub struct Args {
    /// [default: every replica, in order]
    #[arg(value_name = "ID")]
    ids: Vec<usize>,
    /// Restarts one replica. {id} and {host} are replaced, and no shell is involved
    #[arg(last = true, required = true)]
    command: Vec<String>,
}

pub async fn run(options: &Options, args: Args) -> Result<(), Failure> {
    let (config, patience) = (options.config()?, options.timeout_or(PATIENCE));
    let ids = replica_ids(&config, &args.ids)?;
    let names_one =
        args.command.iter().any(|word| word.contains("{id}") || word.contains("{host}"));
    if ids.len() > 1 && !names_one {
        return Err(Failure::usage(
            "the command must name its replica with {id} or {host}; nothing was restarted",
        ));
    }
    for id in ids {
        let before = wait(&config, patience, |survey| survey.can_stop(id).is_ok()).await?;
        before.can_stop(id).map_err(|reason| {
            let message = format!("replica {id} and those after it were not restarted: {reason}");
            if before.is_refused() {
                Failure::refused(message)
            } else {
                Failure::unavailable(message)
            }
        })?;
        execute(&args.command, &config, id).await?;

        let old = before.replicas[id.index()].nonce;
        let is_new = |survey: &Survey| survey.replicas[id.index()].nonce != old;
        let is_back = |s: &Survey| is_new(s) && (s.active() - s.behind()).contains(id);
        let after = wait(&config, patience, is_back).await?;
        let problem = match &after.replicas[id.index()].status {
            Ok(status) if is_back(&after) => {
                note!("Replica {id} is active again, with version {}.", status.version);
                continue;
            }
            Ok(_) if !is_new(&after) => "the same process still runs".into(),
            Ok(status) => format!("it is {} and not level: {}", status.state.name(), status.detail),
            Err(error) => error.to_string(),
        };
        return Err(Failure::unknown(format!(
            "replica {id} has not come back: {problem}; no other was restarted after it"
        )));
    }
    Ok(())
}

async fn execute(command: &[String], config: &Config, id: ReplicaId) -> Result<(), Failure> {
    let host = &config.peers[id.index()].host;
    let fill = |word: &String| word.replace("{id}", &id.to_string()).replace("{host}", host);
    let words: Vec<String> = command.iter().map(fill).collect();
    note!("Restarting replica {id}: {}", words.join(" "));
    let mut child = tokio::process::Command::new(&words[0]);
    match child.args(&words[1..]).stdin(Stdio::null()).status().await {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(Failure::unknown(format!(
            "the command for replica {id} failed ({status}); no other was restarted after it"
        ))),
        Err(error) => Err(Failure::usage(format!("cannot run {}: {error}", words[0]))),
    }
}
