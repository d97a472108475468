//! Watching a cluster, for the commands that wait on one.

use std::time::Duration;

use rexkv_admin::Survey;
use rexkv_net::{Config, Endpoint, LinkError};
use rexkv_proto::ReplicaId;
use tokio::time::Instant;

use crate::failure::Failure;

/// How long one replica may take to answer, so that a frozen one does not hold the rest up.
pub const ANSWER_TIME: Duration = Duration::from_secs(3);

/// Surveys the cluster until `done` holds, it refuses us, or the time is up.
pub async fn wait(
    config: &Config,
    limit: Duration,
    done: impl Fn(&Survey) -> bool,
) -> Result<Survey, Failure> {
    let (endpoint, deadline) = (Endpoint::new(config)?, Instant::now() + limit);
    let mut pause = Duration::from_millis(10);
    loop {
        let survey = Survey::take(&endpoint, config, ANSWER_TIME.min(limit)).await;
        let shut_out =
            survey.replicas.iter().all(|r| matches!(r.status, Err(LinkError::Refused(_))));
        if done(&survey) || shut_out || Instant::now() >= deadline {
            return Ok(survey);
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 3 / 2).min(Duration::from_millis(200));
    }
}

pub fn replica_id(config: &Config, number: usize) -> Result<ReplicaId, Failure> {
    let listed = ReplicaId::new(number).filter(|&id| config.replicas().contains(id));
    Ok(listed.ok_or_else(|| config.error(format!("`peers` has no replica {number}")))?)
}

/// The replicas with these numbers, or all of them for none.
pub fn replica_ids(config: &Config, numbers: &[usize]) -> Result<Vec<ReplicaId>, Failure> {
    match numbers {
        [] => Ok(config.replicas().iter().collect()),
        _ => numbers.iter().map(|&number| replica_id(config, number)).collect(),
    }
}
