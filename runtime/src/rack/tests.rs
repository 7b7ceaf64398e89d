//! Placement in a simulated rack of 1,000 nodes, whose notices are out of date.

use super::billboard::SAMPLE;
use super::{Terms, place};
use crate::control::api::RackNode;
use futures_util::FutureExt;
use std::collections::HashSet;

const NODES: usize = 1000;
const CAPACITY: u64 = 4000;

struct Rack {
    /// What each node really has left, and what its notice says.
    spare: Vec<u64>,
    notices: Vec<RackNode>,
    random: fastrand::Rng,
    notices_read: usize,
    asked: usize,
}

impl Rack {
    fn new(seed: u64) -> Self {
        let notice = |at: usize| RackNode {
            uuid: at.to_string(),
            address: "somewhere".into(),
            spare_bytes: CAPACITY,
            ..RackNode::default()
        };
        let (notices, random) = ((0..NODES).map(notice).collect(), fastrand::Rng::with_seed(seed));
        Self { spare: vec![CAPACITY; NODES], notices, random, notices_read: 0, asked: 0 }
    }

    fn post(&mut self) {
        self.notices.iter_mut().zip(&self.spare).for_each(|(it, &spare)| it.spare_bytes = spare);
    }

    fn place(&mut self, size: u64, avoid: &HashSet<String>) -> Result<String, String> {
        let notices = async |whole| {
            let (start, count) = (self.random.usize(..NODES), if whole { NODES } else { SAMPLE });
            self.notices_read += count;
            Ok((start..start + count).map(|at| self.notices[at % NODES].clone()).collect())
        };
        let ask = async |node: &RackNode| {
            self.asked += 1;
            let spare = &mut self.spare[node.uuid.parse::<usize>().unwrap()];
            *spare = spare.checked_sub(size).ok_or("it refused")?;
            Ok(node.uuid.clone())
        };
        place(Terms { size, ..Terms::default() }, avoid, notices, ask).now_or_never().unwrap()
    }
}

#[test]
fn a_thousand_nodes_fill_evenly_with_members_apart() {
    let (mut rack, mut placed) = (Rack::new(1), 0);
    while rack.spare.iter().sum::<u64>() > NODES as u64 * CAPACITY / 10 {
        let size = rack.random.u64(10..=190);
        let mut apart = HashSet::from([rack.random.usize(..NODES).to_string()]);
        for _ in 0..3 {
            let lender = rack.place(size, &apart).unwrap();
            assert!(apart.insert(lender));
            placed += 1;
            if placed % 300 == 0 {
                rack.post();
            }
        }
    }
    let (asked, read) = (rack.asked as f64, rack.notices_read as f64);
    let (asked, read) = (asked / f64::from(placed), read / f64::from(placed));
    rack.spare.sort();
    let [least, most] = [10, NODES - 10].map(|at| rack.spare[at] * 100 / CAPACITY);
    println!("{placed} placed, each {asked:.3} asks, {read:.1} notices; {least} to {most}% spare");
    assert!(asked < 1.1 && read < 20.0 && most < 20);
}

#[test]
fn the_last_room_is_found_and_then_there_is_none() {
    let mut rack = Rack::new(2);
    rack.spare.fill(5);
    rack.spare[700] = 10;
    rack.post();
    assert!(rack.place(10, &["700".into()].into()).unwrap_err().contains("no room"));
    assert_eq!(rack.place(10, &HashSet::new()).unwrap(), "700");
    assert_eq!(rack.place(10, &HashSet::new()).unwrap_err(), "it refused");
    rack.post();
    assert!(rack.place(10, &HashSet::new()).unwrap_err().contains("no room"));
}
