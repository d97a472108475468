//! The limit behind the quota, which also holds for a client that skips its first rounds.

use rexkv_proto::client::{Cause, Change, Operation, Seed};
use rexkv_proto::message::{Answer, Ask, Intent, RequestId};
use rexkv_proto::register::{Stored, Timestamp};
use rexkv_proto::replica::{Setup, Start};
use rexkv_proto::rules::Sound;
use rexkv_proto::table::Table;
use rexkv_proto::{
    Access, Client, Key, Layout, MAX_VALUE_BYTES, Mode, Replica, ReplicaId, Time, Value,
};

#[test]
fn far_beyond_its_quota_a_replica_refuses_all_growth_and_still_reads_and_deletes() {
    let (id, layout) = (ReplicaId::new(1).unwrap(), Layout::new(1, Mode::rex_for(1)).unwrap());
    let setup = Setup { id, nonce: Default::default(), layout, quota_bytes: 0, range_keys: 1 };
    let mut replica = Replica::new(setup, Table::new(0), Start::Genesis, Sound, Time::ZERO);
    let mut serve = |items: Vec<_>| {
        let held = replica.handle_request(&Access::FULL, &mut items.into_iter());
        replica.release(held).unwrap()
    };
    let key = |number: u8| Key::new(&[number]).unwrap();

    let timestamp = Timestamp { counter: 1, ..Timestamp::default() };
    let value = Value::new(&vec![0; MAX_VALUE_BYTES]).ok();
    let stored = Stored { timestamp, value, accepted: None };
    let writes =
        (0..100).map(|n| Ask::Write { key: key(n), stored: stored.clone(), intent: Intent::Read });
    let reply = serve(writes.map(|ask| (RequestId { task: 0, round: 0 }, ask)).collect());
    assert_eq!(reply.items.iter().filter(|(_, answer)| *answer == Answer::Ack).count(), 32);

    let mut client = Client::new(layout, Seed([1, 2, 3]), Sound);
    let mut run = |operation| {
        client.submit(Time::ZERO, operation, Time::MAX, ());
        for _ in 0..2 {
            let Some(request) = client.poll_request(id) else { break };
            client.handle_reply(Time::ZERO, id, serve(request.items));
        }
        client.poll_completion().unwrap().1.map(drop).map_err(|failure| failure.cause)
    };
    // One would add a key, and the other a record to its value.
    for number in [200, 0] {
        assert_eq!(run(Operation::Update(key(number), Change::Keep)), Err(Cause::Full));
    }
    assert_eq!(run(Operation::Read(key(0))), Ok(()));
    assert_eq!(run(Operation::Write(key(0), None)), Ok(()));
    assert_eq!(run(Operation::Update(key(200), Change::Keep)), Ok(()));
}
