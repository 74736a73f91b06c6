//! Whole flows on a pool of a few buckets: clients, an unreliable backend and an operator, each on
//! its own thread, against the model of `common::history`.
#![cfg(shuttle)]

mod common;

use std::collections::HashSet;
use std::sync::{LazyLock, Mutex};

use shuttle::rand::RngCore;
use shuttle::sync::mpsc;
use xcached::state::Transition;
use xsync::model::Model;
use xsync::{Arc, thread};

use crate::common::flow::{Flow, assert_all_reached};

/// Runs one flow. The workload is drawn from shuttle, so it is replayed with the schedule.
fn run(clients: usize, requests: usize, operator: bool, reached: &Mutex<HashSet<Transition>>) {
    let mut random = fastrand::Rng::with_seed(shuttle::rand::thread_rng().next_u64());
    let flow = Arc::new(Flow::new(&mut random));
    type Work = Box<dyn FnOnce(&Flow, &mut fastrand::Rng) + Send>;
    let mut spawn = |work: Work| {
        let (flow, mut random) = (flow.clone(), random.fork());
        thread::spawn(move || work(&flow, &mut random))
    };
    let backends = [(); 2].map(|()| {
        spawn(Box::new(|flow, random| {
            while flow.rig.mock.wait_for_request() {
                flow.rig.mock.step(random, flow.faults);
            }
        }))
    });
    let client = move |flow: &Flow, random: &mut fastrand::Rng| {
        let (sender, replies) = mpsc::channel();
        // Two at a time.
        for sent in 0..requests + 2 {
            if sent >= 2 {
                replies.recv().unwrap();
                flow.peek(random, 2);
            }
            if sent < requests {
                let sender = sender.clone();
                flow.submit(random, move || sender.send(()).unwrap());
            }
        }
    };
    let clients: Vec<_> = (0..clients).map(|_| spawn(Box::new(client))).collect();
    if operator {
        // A request of its own first, so that it starts among the others.
        let (sender, reply) = mpsc::channel();
        flow.submit(&mut random, move || sender.send(()).unwrap());
        reply.recv().unwrap();
        let plugged_out = flow.rig.plug_out().is_ok();
        assert_eq!(flow.rig.is_plugged_in(), !plugged_out);
        flow.rig.plug_in();
    }
    clients
        .into_iter()
        .for_each(|client| client.join().unwrap());
    flow.rig.mock.open();
    backends
        .into_iter()
        .for_each(|backend| backend.join().unwrap());
    flow.finish(reached);
}

#[test]
fn flows_agree_with_the_model_and_reach_every_transition() {
    static REACHED: LazyLock<Mutex<HashSet<Transition>>> = LazyLock::new(Mutex::default);
    Model::new()
        .schedules(1500)
        .check(|| run(3, 8, false, &REACHED));
    if std::env::var_os("SHUTTLE_REPLAY").is_none() {
        assert_all_reached(&REACHED);
    }
}

#[test]
fn flows_agree_with_the_model_while_the_cache_is_plugged_out_and_in() {
    Model::new()
        .schedules(1000)
        .check(|| run(2, 8, true, &Mutex::default()));
}
