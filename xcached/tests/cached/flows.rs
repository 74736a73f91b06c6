//! Random flows against the model, with failing, short, dropped and reordered completions.

use std::sync::{Mutex, mpsc};
use std::thread;

use fastrand::Rng;

use crate::common::flow::{Flow, assert_all_reached};
use crate::common::history::{self, Effect, Event};
use crate::eventually;

/// Names the seed of a flow that fails.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the seed was {}", self.0);
        }
    }
}

fn seeds(usual: u64) -> impl Iterator<Item = Seed> {
    let count = std::env::var("XCACHED_SEEDS").map_or(usual, |count| count.parse().unwrap());
    (0..count).map(Seed)
}

#[test]
fn random_flows_agree_with_the_model_and_reach_every_transition() {
    let reached = Mutex::default();
    for seed in seeds(400) {
        let random = &mut Rng::with_seed(seed.0);
        let flow = Flow::new(random);
        let depth = random.u64(1..=10);
        for _ in 0..50 {
            flow.submit(random, || ());
            flow.peek(random, 70);
            eventually(|| {
                while (flow.unanswered() >= depth || random.bool())
                    && flow.rig.mock.step(random, flow.faults)
                {}
                flow.unanswered() < depth
            });
        }
        eventually(|| {
            while flow.rig.mock.step(random, flow.faults) {}
            flow.unanswered() == 0
        });
        flow.finish(&reached);
    }
    assert_all_reached(&reached);
}

#[test]
fn threads_agree_with_the_model_while_the_cache_is_plugged_in_and_out() {
    for seed in seeds(30) {
        let random = &mut Rng::with_seed(seed.0);
        let flow = &Flow::new(random);
        thread::scope(|scope| {
            let mut backend = random.fork();
            scope.spawn(move || {
                while flow.rig.mock.wait_for_request() {
                    flow.rig.mock.step(&mut backend, flow.faults);
                }
            });
            let clients = [(); 3].map(|()| {
                let mut random = random.fork();
                scope.spawn(move || {
                    for _ in 0..20 {
                        let (sender, reply) = mpsc::channel();
                        flow.submit(&mut random, move || sender.send(()).unwrap());
                        reply.recv().unwrap();
                        flow.peek(&mut random, 70);
                    }
                })
            });
            for _ in 0..3 {
                let plugged_out = flow.rig.plug_out().is_ok();
                assert_eq!(flow.rig.is_plugged_in(), !plugged_out);
                flow.rig.plug_in();
            }
            let results = clients.map(|client| client.join());
            flow.rig.mock.open();
            results.into_iter().for_each(Result::unwrap);
        });
        flow.finish(&Mutex::default());
    }
}

#[test]
fn the_model_refuses_old_and_invented_data() {
    let event = |time, effect| Event {
        object: 0,
        cells: 0..1,
        time,
        effect,
        succeeded: true,
    };
    let (write, read) = (Effect::Stored, |value| Effect::Read(vec![value]));
    let check = |last: &[Event]| {
        history::check(&[&[event(1..2, write(1)), event(3..10, write(2))], last].concat())
    };
    assert!(check(&[event(4..5, read(1)), event(6..7, read(2))]).is_ok());
    assert!(check(&[event(4..5, read(2)), event(6..7, read(1))]).is_err());
    assert!(check(&[event(11..12, read(1))]).is_err());
    assert!(check(&[event(4..5, read(0))]).is_err());
    assert!(check(&[event(4..5, read(3))]).is_err());
    assert!(check(&[event(11..12, Effect::Durable(vec![1]))]).is_err());
}
