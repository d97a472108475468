//! The right image gets its volume and an altered one does not, by the commands that a user types.

use std::fs;
use std::process::Stdio;

use rexkv_admin::peers_line;
use rexkv_attest::TestPlatform;
use tokio::process::Command;

use crate::failure::Failure;
use crate::local::LocalCluster;

const REFUSED: i32 = 5;

pub(super) async fn show(cluster: &LocalCluster, platform: &TestPlatform) -> Result<(), Failure> {
    let write = |name, text| fs::write(cluster.path(name), text).map_err(Failure::usage);
    let image: [u8; 48] = rexkv_net::random();
    let mut altered = image;
    altered[0] ^= 1;
    let (peers, id) = (peers_line(&cluster.admin().peers), cluster.admin().cluster);
    let id = id.ok_or_else(|| Failure::unavailable("the cluster has no id"))?;
    let config = |image| format!("{peers}cluster = \"{id}\"\n{}", platform.attestation_toml(image));
    write("right.toml", config(&image))?;
    write("altered.toml", config(&altered))?;
    write("db-policy.toml", platform.policy_toml(&image))?;

    rexkv(cluster, "admin", "policy admit db db-policy.toml --prefix db/", 0).await?;
    say!(
        "Admitted an image by its measurement. It holds the cluster id and addresses, and no key."
    );
    rexkv(cluster, "right", "disk create data volume --size 64MiB", 0).await?;
    rexkv(cluster, "right", "disk check data volume", 0).await?;
    say!("The image made a volume, and after a restart got its key again.");
    let reason = rexkv(cluster, "altered", "disk check data volume", REFUSED).await?;
    let reason = reason.lines().find_map(|line| Some(line.split_once("attestation refused: ")?.1));
    say!("An image with one bit altered was refused: {}.", reason.unwrap_or_default());
    rexkv(cluster, "admin", "policy revoke db", 0).await?;
    rexkv(cluster, "right", "disk check data volume", REFUSED).await?;
    say!("Revoked the first image, and now it is refused too.");
    Ok(())
}

/// Runs a command with `NAME.toml`, and returns its stderr if it exits with `code`.
async fn rexkv(
    cluster: &LocalCluster,
    name: &str,
    line: &str,
    code: i32,
) -> Result<String, Failure> {
    let mut command = Command::new(std::env::current_exe().map_err(Failure::usage)?);
    command.args(line.split(' ')).args(["--timeout", "120s", "--config", &format!("{name}.toml")]);
    command.current_dir(cluster.path("")).stdin(Stdio::null()).kill_on_drop(true);
    let output = command.output().await.map_err(Failure::usage)?;
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    if output.status.code() != Some(code) {
        let status = output.status;
        return Err(Failure::refused(format!("`rexkv {line}` ended with {status}: {said}")));
    }
    Ok(said)
}
