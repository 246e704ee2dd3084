//! A restart in place changes nothing that a viewer sees, whatever state its dialogue is in.

use millpond::clock::Instant;
use strum::VariantArray;

use super::content::Content;
use super::draw::{self, Setting};
use super::middlebox::TheBox;
use super::network;
use crate::world::restart::Restarts;
use crate::world::{for_seeds, fork, seed};

#[test]
fn a_box_that_keeps_restarting_sends_the_very_same_bytes_at_the_same_times() {
    for_seeds(15, || {
        let mut rng = fork();
        let box_seed = rng.u64(..);
        for &setting in Setting::VARIANTS {
            let scenario = draw::scenario(&mut rng.clone(), setting);
            let content = Content::of(&scenario);
            let start = Instant::now();
            let [steady, restarted] = [None, Some(Restarts::from(start))].map(|restarts| {
                seed(box_seed);
                let mut the_box = TheBox::new(&scenario, start);
                the_box.restarts = restarts;
                let outcome = network::run(&scenario, &content, start, &mut the_box);
                format!("{:?} {:?}", outcome.transcripts, outcome.packets_sent)
            });
            assert!(steady == restarted, "the viewers saw something else in {scenario:?}");
        }
    });
}
