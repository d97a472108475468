//! SIGHUP.

use std::fs;

use super::Gateway;
use super::security::{connect_tls, issue, start_tls};
use crate::harness::Cluster;

#[test]
fn a_reload_takes_a_new_password_and_certificate_or_nothing_and_keeps_connections() {
    let cluster = Cluster::rex();
    let password = cluster.file("password");
    fs::write(&password, "old").unwrap();
    let gateway = start_tls(&cluster, &["--password-file", &password]);
    let mut early = connect_tls(&cluster, &gateway, None);
    early.expect(&[("AUTH old", "+OK")]);

    fs::write(&password, "new").unwrap();
    fs::write(cluster.path("gateway.key"), "half written").unwrap();
    assert!(gateway.reload().contains("not reloaded"));
    connect_tls(&cluster, &gateway, None)
        .expect(&[("AUTH new", "-WRONGPASS..."), ("AUTH old", "+OK")]);

    // Later connections trust only this one.
    issue(&cluster);
    assert!(gateway.reload().contains("reloaded the config"));
    connect_tls(&cluster, &gateway, None)
        .expect(&[("AUTH old", "-WRONGPASS..."), ("AUTH new", "+OK")]);
    early.expect(&[("INCR n", ":1")]);
}

#[test]
fn a_reload_takes_a_renewed_certificate_for_the_cluster_only_with_the_same_rights() {
    let cluster = Cluster::rex();
    let adopt = |name: &str| {
        for end in ["pem", "key"] {
            fs::copy(cluster.path(&format!("{name}.{end}")), cluster.path(&format!("app.{end}")))
                .unwrap();
        }
    };
    cluster.admin(&["cert", "client", "app", "--prefix", "app/", "--days", "10"]).exits(0);
    cluster.admin(&["cert", "client", "renewed", "--prefix", "app/", "--days", "20"]).exits(0);
    let gateway = Gateway::start_with(&cluster, "app", &[]);
    let (mut connection, expiry) = (gateway.connect(), gateway.metric("certificate_expiry"));

    adopt("client");
    assert!(gateway.reload().contains("same prefix and rights"));
    assert_eq!(gateway.metric("certificate_expiry"), expiry);
    adopt("renewed");
    assert!(gateway.reload().contains("reloaded the config"));
    assert!(gateway.metric("certificate_expiry") > expiry);
    connection.expect(&[("INCR app/n", ":1"), ("INCR n", "-NOPERM...")]);
}
