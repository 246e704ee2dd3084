//! The engine with many titles: its policies, their memory, and the simulator's likeness to it.

use std::fmt::Write;
use std::rc::Rc;

use millpond::cache::Tiers;
use millpond::config::{Layering, Policy};
use millpond::metrics::PlayResult::Hit;
use millpond::simulate::{Algorithm, Setup, Simulation, Trace};

use crate::world::*;

/// Titles of 40 to 70 s with a key frame each second, as many as in the Bell Labs experiments.
struct Site {
    world: World,
    titles: Vec<Rc<Title>>,
}

impl Site {
    fn new(policy: Policy, tiers: impl Fn(&[Rc<Title>]) -> Tiers) -> Self {
        let recipe = |seed| Recipe {
            seed,
            gop: 10,
            payload_len: 4_200,
            layered: true,
            ..Recipe::seconds(40 + seed * 7 % 12 * 30 / 11)
        };
        let titles: Vec<_> = (0..12).map(|seed| Rc::new(recipe(seed).film())).collect();
        let mut world = World::with_tiers(recipe(0).film(), tiers(&titles));
        world.engine.cache.set_policy(policy, Layering::Oioo, false);
        world.engine.watched_spans = Some(Vec::new());
        Self { world, titles }
    }

    fn choose(&mut self, title: usize) {
        self.world.title = self.titles[title].clone();
        self.world.url = format!("{URL}{title}");
    }

    /// Viewers come at even odds within twice `interval`, choose by Zipf's law, and with the chance
    /// `quitting` leave early. Returns the share of their bytes that was saved.
    fn run(&mut self, plays: usize, interval: f64, quitting: f64) -> f64 {
        let mut rng = fastrand::Rng::with_seed(7);
        let mut watching = Vec::new();
        let mut next = self.world.now;
        let mut left = plays;
        while left > 0 || !watching.is_empty() {
            if left > 0 && self.world.now >= next {
                let mut drawn = rng.f64() * (1..=12).map(|rank| 1.0 / f64::from(rank)).sum::<f64>();
                self.choose(
                    (1..12)
                        .take_while(|&rank| {
                            drawn -= 1.0 / f64::from(rank);
                            drawn > 0.0
                        })
                        .count(),
                );
                let id = self.world.set_up(Via::Tcp);
                self.world.play(id, START);
                let share = if rng.f64() < quitting { rng.f64() } else { 1.05 };
                watching.push((
                    self.world.now + self.world.title.duration.scaled(share),
                    id,
                    self.world.title.clone(),
                ));
                left -= 1;
                next = next + secs(rng.f64() * 2.0 * interval);
            }
            self.world.run(secs(0.5));
            let now = self.world.now;
            for (_, id, title) in watching.extract_if(.., |(until, ..)| now >= *until) {
                for (heard, track) in self.world.leave(id).tracks.iter().zip(&title.tracks) {
                    heard.check(track, 0).unwrap();
                }
            }
        }
        let metrics = &self.world.engine.metrics;
        1.0 - metrics.origin_bytes.get() as f64 / metrics.viewer_bytes.get() as f64
    }

    /// What the simulator makes of the plays that the engine has noted.
    fn simulate(&self, policy: Policy, size: u64) -> f64 {
        let mut csv = String::from("time,title,bitrate,duration,start,watched\n");
        for span in self.world.engine.watched_spans.iter().flatten() {
            let title = span.title.short();
            let bitrate = span.bitrate;
            writeln!(
                csv,
                "{},{title},{bitrate},{},{},{}",
                span.time, span.duration, span.start, span.watched
            )
            .unwrap();
        }
        let setup = Setup {
            algorithm: Algorithm::Policy(policy),
            size,
            layering: Layering::Oioo,
            layers: 1,
        };
        Simulation::new(&Trace::read(csv.as_bytes()).unwrap()).run(setup, drop).byte_hit_ratio
    }
}

/// The size of so many seconds of each title, with what records and pages add.
fn bytes(titles: &[Rc<Title>], seconds: f64) -> u64 {
    let part = |title: &Rc<Title>| {
        title.bytes() as f64 * (seconds / title.duration.as_secs_f64()).min(1.0)
    };
    (titles.iter().map(part).sum::<f64>() * 1.04) as u64
}

#[test]
fn the_simulator_is_within_three_points_of_the_engine() {
    for policy in [Policy::Default, Policy::Lru] {
        let mut site = Site::new(policy, |titles| Tiers { ram: bytes(titles, 25.0), disk: 0 });
        let real = site.run(120, 20.0, 0.4);
        let simulated = site.simulate(policy, site.world.engine.cache.limits().ram);
        println!("{policy}: the engine saved {real:.3}, and the simulator {simulated:.3}");
        assert!(real > 0.4 && (real - simulated).abs() < 0.03);
    }
}

/// `make study` shows what this prints.
#[test]
fn the_bell_labs_experiments() {
    let prefixes = [10, 30, 50].map(|seconds| {
        let policy = Policy::Prefix(std::time::Duration::from_secs(seconds));
        let saved =
            Site::new(policy, |titles| Tiers { ram: bytes(titles, seconds as f64), disk: 0 })
                .run(120, 15.0, 0.0);
        println!("Room for prefixes of {seconds} s: {:.0}% saved", saved * 100.0);
        saved
    });
    let buffers = [1.0, 4.0].map(|count| {
        let tiers = |titles: &[Rc<Title>]| Tiers {
            ram: (bytes(titles, 1.0) as f64 / 12.0 * 70.0 * count) as u64,
            disk: 0,
        };
        let saved = Site::new(Policy::Default, tiers).run(120, 10.0, 0.0);
        println!("RAM for {count} x 70 s, and no disk: {:.0}% saved", saved * 100.0);
        saved
    });
    assert!(prefixes.is_sorted() && buffers.is_sorted() && prefixes[2] > 0.7 && buffers[1] > 0.5);
}

#[test]
fn what_is_popular_is_still_known_after_a_restart() {
    let mut site = Site::new(Policy::Default, |titles| Tiers {
        ram: 1 << 20,
        disk: bytes(&titles[..1], 99.0) * 5 / 4,
    });
    for _ in 0..6 {
        site.choose(0);
        site.world.watch_all(Via::Tcp);
    }
    site.world.restart(true);
    for title in [1, 2] {
        site.choose(title);
        site.world.run(secs(600.0));
        site.world.watch_all(Via::Tcp);
    }
    site.choose(0);
    site.world.confirm().watch_all(Via::Tcp).assert_was(Hit, 0.3);
}

#[test]
fn upper_layers_go_first_and_are_fetched_again_unless_the_operator_says_otherwise() {
    for (disk, serves_thinned) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut site = Site::new(Policy::Lru, |titles| {
            let room = bytes(&titles[..2], 99.0) * 24 / 25;
            if disk { Tiers { ram: 1 << 20, disk: room } } else { Tiers { ram: room, disk: 0 } }
        });
        site.world.engine.cache.set_policy(Policy::Lru, Layering::Oilo, serves_thinned);
        for title in [0, 1] {
            site.choose(title);
            site.world.watch_all(Via::Tcp);
        }
        if disk {
            site.world.restart(true);
            site.world.engine.cache.set_policy(Policy::Lru, Layering::Oilo, serves_thinned);
        }
        site.choose(0);
        if !serves_thinned {
            assert!(site.world.watch_all(Via::Tcp).cost > 10.0);
            continue;
        }
        // It is the title's second play, which is compared with the origin.
        let visit = site.world.watch(Via::Tcp, START, None);
        visit.assert_was(Hit, 0.7);
        let ([picture, sound], tracks) = (&visit.recording.tracks[..], &site.titles[0].tracks)
        else {
            panic!()
        };
        assert_eq!(sound.check(&tracks[1], 0), Ok(tracks[1].units.len()));
        let mut seen = picture.packets.iter().peekable();
        let missing: Vec<_> = tracks[0]
            .units
            .iter()
            .filter(|unit| seen.next_if(|packet| packet.payload == unit.payload).is_none())
            .collect();
        assert!(seen.next().is_none() && missing.len() > 100);
        assert!(missing.iter().all(|unit| unit.payload[0] & 0x60 == 0), "only what none refers to");
        site.world.engine.metrics.derive();
        assert!((0.5..0.9).contains(&site.world.engine.metrics.quality_hit_ratio.get()));

        site.world.watch(Via::Tcp, START, None);
        assert!(site.world.watch_all(Via::Tcp).cost > 10.0);
    }
}
