//! How many message delays each operation takes when nothing is lost.

use rexkv_proto::Mode;
use rexkv_proto::client::Change;
use rexkv_proto::replica::Start;
use rexkv_sim::script::{A, B, Script, r};
use rexkv_sim::world::Disk;

const LAYOUTS: [(usize, Mode); 5] = [
    (3, Mode::Rex { down: 1 }),
    (5, Mode::Rex { down: 2 }),
    (5, Mode::Rex { down: 1 }),
    (4, Mode::Durable { faulty: 1, rollbacks: 1 }),
    (4, Mode::Volatile { faulty: 1 }),
];

fn delays(script: &mut Script, begin: impl FnOnce(&mut Script)) -> usize {
    let (mut first, mut count) = (script.execution.messages.len(), 0);
    begin(script);
    while script.execution.world.waiting().next().is_some() {
        first = script.execution.lockstep(first);
        count += 1;
        assert!(count < 100, "it never finishes");
    }
    assert_eq!(script.execution.violation, None);
    count
}

#[test]
fn a_write_takes_four_and_a_quiet_read_two() {
    for (replicas, mode) in LAYOUTS {
        let mut s = Script::new(replicas, mode, None);
        assert_eq!(delays(&mut s, |s| s.write(A, "v")), 4, "{mode:?}");
        assert_eq!(delays(&mut s, |s| s.read(B)), 2, "{mode:?}");
    }
}

#[test]
fn a_read_that_writes_back_takes_four_although_a_replica_is_dead() {
    let mut s = Script::new(3, Mode::Rex { down: 1 }, None);
    s.write(A, "v");
    s.talk(A, &[r(1), r(3)]);
    s.crash(r(3));
    assert_eq!(delays(&mut s, |s| s.read(B)), 4);
}

#[test]
fn an_uncontended_update_takes_four() {
    for (replicas, mode) in LAYOUTS {
        let mut s = Script::new(replicas, mode, None);
        for _ in 0..2 {
            assert_eq!(delays(&mut s, |s| s.update(A, Change::Add(1))), 4, "{mode:?}");
        }
        assert_eq!(delays(&mut s, |s| s.read(B)), 2, "{mode:?}");
    }
}

#[test]
fn a_recovery_takes_twelve_and_six_with_a_trusted_counter() {
    for (replicas, mode) in &LAYOUTS[..3] {
        let mut s = Script::new(*replicas, *mode, None);
        delays(&mut s, |s| s.write(A, "v"));
        assert_eq!(delays(&mut s, |s| s.restart(r(1))), 12, "{mode:?}");
        assert_eq!(delays(&mut s, |s| s.restart(r(1))), 12, "{mode:?}");
        assert_eq!(delays(&mut s, |s| s.boot(r(2), Start::RestartAs(1), Disk::INTACT)), 6);
    }
}
