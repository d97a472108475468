//! What a stranger can do to a replica that has neither a CA nor a cluster.

use rexkv_net::wire::{Admin, ToReplica};
use rexkv_net::{Charter, Endpoint, Preload};
use rexkv_proto::{Genesis, MemberId};

use super::Enrolled;
use crate::harness::{Cluster, Raw, eventually, runtime};

/// A link to replica 1 of `cluster`, with the admin's certificate of `owner`.
fn link(cluster: &Cluster, owner: &Cluster) -> Result<Raw, rexkv_net::LinkError> {
    let config =
        rexkv_net::Config { peers: cluster.config("admin").peers, ..owner.config("admin") };
    let (endpoint, runtime) = (Endpoint::new(&config).unwrap(), runtime());
    let opening =
        async { endpoint.open(endpoint.dial(MemberId::new(1).unwrap()).await?, None).await };
    Ok(Raw { link: runtime.block_on(opening)?, runtime })
}

#[test]
fn a_stranger_gets_no_restored_data_and_is_no_admin_once_the_cluster_is_founded() {
    let (mut enrolled, strangers) = (Enrolled::configured("rex"), Cluster::configured(3, &[]));
    let cluster = &mut enrolled.cluster;
    cluster.start_all();
    eventually("it to listen", || link(cluster, cluster).is_ok());
    let order = |owner, command| link(cluster, owner)?.call(&ToReplica::Admin(command));
    let refusal = |command| order(&strangers, command).unwrap_err().to_string();
    order(cluster, Admin::BeginLoad).unwrap();

    let (layout, nonce) = (cluster.config("admin").layout().unwrap(), cluster.welcome(1).nonce);
    let preload = Some(Preload::default().digest());
    let forged = Genesis { layout, nonces: vec![nonce; 3], preload, policy: None };
    let record = Charter::create(&forged).unwrap().record().to_vec();
    assert!(refusal(Admin::Init { record, replace_pin: true }).contains("holds a backup"));
    assert!(refusal(Admin::Load(Vec::new())).contains("another restore"));
    assert!(refusal(Admin::Dump { after: None }).contains("knows no admin"));

    let mut early = link(cluster, &strangers).unwrap();
    early.call(&ToReplica::Status).unwrap();
    cluster.admin(&["init"]).exits(0);
    assert!(early.call(&ToReplica::Admin(Admin::Dump { after: None })).is_err());
    assert!(refusal(Admin::Dump { after: None }).contains("does not vouch"));
}

#[test]
fn a_backup_is_restored_onto_replicas_that_enrol() {
    let (old, mut new) = (Cluster::rex(), Enrolled::configured("hybrid"));
    old.cli(&["put", "k", "v"]).exits(0);
    let (file, key) = (old.file("backup"), old.file("backup.key"));
    std::fs::write(&key, [9; 32]).unwrap();
    old.admin(&["backup", &file, "--key-file", &key]).exits(0);
    new.cluster.start_all();
    new.cluster.admin(&["restore", &file, "--key-file", &key]).exits(0);
    new.cluster.cli(&["get", "k"]).prints("v");
}
