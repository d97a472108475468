//! Every schedule of a small configuration, by stateright.
//!
//! A request that was sent can arrive at any later time, at any copy, any number of times or never.
//! To keep the search finite in practice, its reply arrives at once or never.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use foldhash::quality::FixedState;
use rexkv_proto::client::{Change, Expect, Operation};
use rexkv_proto::message::{Answer, Ask, PeerAnswer, PeerAsk};
use rexkv_proto::replica::Start;
use rexkv_proto::retransmit::TICK;
use rexkv_proto::rules::Flaw;
use rexkv_proto::{Key, Layout, Mode, ReplicaId, Time, Value};
use rexkv_sim::planted::Planted;
use rexkv_sim::world::{Body, Cast, Disk, Envelope, Event, Node, Slot, Violation, World};
use stateright::{Checker, Model, Property};

#[derive(Clone)]
struct Bounds {
    layout: Layout,
    flaw: Option<Flaw>,
    /// Each client's operations, in order.
    clients: Vec<Vec<Operation>>,
    /// These processes start in this order, each at any moment. Copy 0 is a restart.
    boots: Vec<Slot>,
    /// How often, in all, an outbid update tries again after its back-off.
    retries: usize,
}

#[derive(Debug, Clone, Hash)]
#[expect(clippy::derived_hash_with_manual_eq, reason = "equality is defined by that hash")]
struct State {
    world: World,
    network: Vec<Request>,
    boots: usize,
    retries: usize,
    violation: Option<Violation>,
}

#[derive(Debug, Clone)]
struct Request {
    hash: u64,
    envelope: Arc<Envelope>,
}

#[derive(Debug, Clone, PartialEq)]
enum Action {
    Deliver { request: usize, to: Slot, reply: bool },
    Event(Event),
}

impl Model for Bounds {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let (layout, rules, clients) = (self.layout, Planted(self.flaw), self.clients.len());
        let world = World::new(Cast { layout, rules, clients, range_keys: u32::MAX });
        vec![State { world, network: Vec::new(), boots: 0, retries: 0, violation: None }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let world = &state.world;
        for (request, Request { envelope, .. }) in state.network.iter().enumerate() {
            let (asker, id) = envelope.link();
            let listens = world.waiting().any(|node| node == asker);
            for to in world.hosts().map(|host| host.slot).filter(|slot| slot.id == id) {
                actions.extend(listens.then_some(Action::Deliver { request, to, reply: true }));
                let lost_reply = Action::Deliver { request, to, reply: false };
                actions.extend(changes_state(envelope).then_some(lost_reply));
            }
        }
        for (client, operations) in self.clients.iter().enumerate() {
            let begun = world.calls().all.iter().filter(|call| call.client == client).count();
            actions.extend(match world.poll_timeout(Node::Client(client)) {
                None => operations.get(begun).cloned().map(|operation| {
                    Action::Event(Event::Submit { client, operation, deadline: Time::MAX })
                }),
                // Time stands still, so only a back-off can end before the first tick.
                Some(time) => (time < TICK && state.retries < self.retries)
                    .then_some(Action::Event(Event::Timeout(Node::Client(client)))),
            });
        }
        if let Some(&slot) = self.boots.get(state.boots) {
            // A later nonce is lower, which is the order that can do harm.
            let (nonce, start) = (100 - state.boots as u64, Start::Restart);
            actions.push(Action::Event(Event::Boot { slot, nonce, start, disk: Disk::WIPED }));
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        next.violation = next.take(action).err();
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![Property::always("safe", |_, state: &State| state.violation.is_none())]
    }
}

impl State {
    fn take(&mut self, action: Action) -> Result<(), Violation> {
        let ended = self.world.calls().ended.len();
        match action {
            Action::Deliver { request, to, reply } => {
                let request = Envelope::clone(&self.network[request].envelope);
                self.world.deliver(Time::ZERO, request, Node::Replica(to))?;
                while self.world.host(to).is_some_and(|host| host.wants_sync()) {
                    self.world.apply(Time::ZERO, &Event::Sync(to))?;
                }
                if let Some(answer) = self.world.outbox.pop().filter(|m| reply && !is_hint(m)) {
                    let to = answer.to;
                    self.world.deliver(Time::ZERO, answer, to)?;
                }
            }
            Action::Event(event @ Event::Timeout(node)) => {
                self.retries += 1;
                self.world.apply(self.world.poll_timeout(node).unwrap(), &event)?;
            }
            Action::Event(event) => {
                self.boots += usize::from(matches!(event, Event::Boot { .. }));
                self.world.apply(Time::ZERO, &event)?;
            }
        }
        self.post();
        if self.world.calls().ended.len() > ended { self.world.calls().check() } else { Ok(()) }
    }

    /// A request that changes nothing is dropped once its sender has moved on.
    fn post(&mut self) {
        let (world, sent) = (&self.world, &self.world.outbox);
        self.network.retain(|Request { envelope, .. }| {
            let moved_on = || sent.iter().any(|new| new.from == envelope.from);
            let waits = || world.waiting().any(|node| node == envelope.from);
            changes_state(envelope) || (waits() && !moved_on())
        });
        for envelope in self.world.outbox.drain(..) {
            let hash = FixedState::default().hash_one(&envelope);
            if let Err(index) = self.network.binary_search_by_key(&hash, |request| request.hash) {
                self.network.insert(index, Request { hash, envelope: Arc::new(envelope) });
            }
        }
    }
}

fn changes_state(request: &Envelope) -> bool {
    match &request.body {
        Body::Request(request) => {
            !matches!(request.items[0].1, Ask::Read { .. } | Ask::ReadTag { .. })
        }
        Body::PeerRequest(request) => !matches!(request.ask, PeerAsk::ReadCv | PeerAsk::ReadPreCv),
        Body::Reply(_) | Body::PeerReply(_) => unreachable!("replies do not linger"),
    }
}

/// "Not ready" only paces retransmission, which a network that forgets nothing does not need.
fn is_hint(reply: &Envelope) -> bool {
    match &reply.body {
        Body::Reply(reply) => reply.items[0].1 == Answer::NotReady,
        Body::PeerReply(reply) => reply.answer == PeerAnswer::NotReady,
        Body::Request(_) | Body::PeerRequest(_) => unreachable!("a request causes only a reply"),
    }
}

impl Hash for Request {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.hash.hash(state);
    }
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        FixedState::default().hash_one(self) == FixedState::default().hash_one(other)
    }
}

impl Bounds {
    /// Three `rex` replicas. Each boot is a replica's number and copy.
    fn rex(clients: &[&[Operation]], boots: &[(usize, u8)]) -> Self {
        let slot = |&(number, copy)| Slot { id: ReplicaId::new(number).unwrap(), copy };
        Self {
            layout: Layout::new(3, Mode::Rex { down: 1 }).unwrap(),
            flaw: None,
            clients: clients.iter().map(|operations| operations.to_vec()).collect(),
            boots: boots.iter().map(slot).collect(),
            retries: 0,
        }
    }

    /// The real protocol is safe within these bounds, and with any of `flaws` it is not.
    fn verify(self, name: &str, flaws: &[Flaw]) {
        let search = |flaw| Self { flaw, ..self.clone() }.checker().threads(2).spawn_dfs().join();
        for &flaw in flaws {
            assert!(search(Some(flaw)).discovery("safe").is_some(), "{name} misses {flaw:?}");
        }
        let checked = search(None);
        if let Some(path) = checked.discovery("safe") {
            panic!("{:?} after {:#?}", path.last_state().violation.clone(), path.into_actions());
        }
        println!("{name}: {} states", checked.unique_state_count());
    }
}

fn key() -> Key {
    Key::new(b"x").unwrap()
}

fn read() -> Operation {
    Operation::Read(key())
}

fn write(number: i64) -> Operation {
    Operation::Write(key(), Some(Value::from_number(number)))
}

fn delete() -> Operation {
    Operation::Write(key(), None)
}

fn increment() -> Operation {
    Operation::Update(key(), Change::Add(1))
}

fn compare_and_set(old: i64, new: i64) -> Operation {
    let (expect, value) = (Expect::Value(Value::from_number(old)), Some(Value::from_number(new)));
    Operation::Update(key(), Change::Set { expect, value })
}

#[test]
fn a_write_and_a_read_with_a_restart() {
    let flaws = [Flaw::NaiveRecovery, Flaw::StaleReads, Flaw::OneRoundUnchecked];
    Bounds::rex(&[&[write(10)], &[read()]], &[(3, 0)]).verify("write | read, restart", &flaws);
}

#[test]
fn a_write_and_a_read_with_a_clone() {
    Bounds::rex(&[&[write(10)], &[read()]], &[(3, 1)]).verify("write | read, clone", &[]);
}

#[test]
fn a_write_with_two_restarts_of_one_replica() {
    Bounds::rex(&[&[write(10)]], &[(3, 0), (3, 0)]).verify("write, r3 twice", &[Flaw::NoPreCv]);
}

#[test]
fn a_write_with_restarts_of_two_replicas() {
    Bounds::rex(&[&[write(10)]], &[(3, 0), (2, 0)]).verify("write, r3 r2", &[]);
}

#[test]
fn a_write_with_two_clones() {
    Bounds::rex(&[&[write(10)]], &[(3, 1), (2, 1)]).verify("write, r3' r2'", &[]);
}

#[test]
fn two_increments_with_a_retry() {
    let bounds = Bounds { retries: 1, ..Bounds::rex(&[&[increment()], &[increment()]], &[]) };
    bounds.verify("incr | incr", &[Flaw::RetryAppliesTwice]);
}

#[test]
fn an_increment_and_a_comparison_and_a_read() {
    let bounds = Bounds::rex(&[&[increment()], &[compare_and_set(1, 10), read()]], &[]);
    bounds.verify("incr | cas read", &[Flaw::FailedCompareSkipsCommit]);
}

#[test]
fn an_increment_and_a_read_with_a_restart() {
    let flaws = [Flaw::ForgetsPromises, Flaw::UncheckedPrepare];
    Bounds::rex(&[&[increment()], &[read()]], &[(3, 0)]).verify("incr | read, restart", &flaws);
}

#[test]
fn every_kind_of_operation_with_a_restart() {
    let bounds = Bounds::rex(&[&[write(10), delete()], &[increment(), read()]], &[(3, 0)]);
    bounds.verify("write delete | incr read, restart", &[]);
}
