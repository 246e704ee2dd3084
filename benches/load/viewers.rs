//! Many viewers who start one after another, and what they see once all are playing.

use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use millpond::wire::Micros;
use serde_json::json;

use crate::Result;
use crate::check::Checker;
use crate::client::{Client, now};
use crate::title::Title;

const ROUND: Duration = Duration::from_millis(100);
/// Measuring begins this many seconds after the last viewer starts, so that fast starts have ended.
const SETTLING: f64 = 2.0;
/// A viewer further behind than this is not being served in real time.
const MAX_BEHIND: Micros = Micros::secs(1);

#[derive(clap::Args)]
pub struct Options {
    /// `{}` stands for the viewer's number
    url: String,
    recording: PathBuf,
    #[arg(long)]
    viewers: u32,
    #[arg(long)]
    tcp: bool,
    /// The addresses that they take in turn, because the box limits the viewers at each
    #[arg(long)]
    from: Vec<IpAddr>,
    /// The seconds over which they start
    #[arg(long)]
    ramp: f64,
    /// For how long to measure
    #[arg(long)]
    seconds: f64,
    /// The process whose processor time and memory to report
    #[arg(long)]
    pid: u32,
}

struct Viewer {
    client: Client,
    checker: Checker,
    asked: Micros,
    first_packet: Option<Micros>,
}

pub fn view(options: &Options) -> Result<()> {
    let title = Title::load(&options.recording)?;
    let began = Instant::now();
    let (arrivals, arrived) = mpsc::channel();
    let mut addresses = options.from.iter().cycle();
    for number in 0..options.viewers {
        let url = options.url.replace("{}", &number.to_string());
        let tcp = options.tcp;
        let from = addresses.next().copied();
        let turn = (f64::from(number) + fastrand::f64()) / f64::from(options.viewers);
        let delay = Duration::from_secs_f64(options.ramp * turn);
        let arrivals = arrivals.clone();
        thread::Builder::new().stack_size(256 << 10).spawn(move || {
            thread::sleep(delay.saturating_sub(began.elapsed()));
            let asked = now();
            match Client::play(&url, tcp, from) {
                Ok(client) => {
                    _ = arrivals.send(Viewer {
                        client,
                        checker: Checker::default(),
                        asked,
                        first_packet: None,
                    })
                }
                Err(error) => eprintln!("load: viewer {number}: {error}"),
            }
        })?;
    }

    let mut viewers = Vec::new();
    let run_until = |viewers: &mut Vec<Viewer>, seconds: f64| {
        while began.elapsed().as_secs_f64() < seconds {
            let round = Instant::now();
            viewers.extend(arrived.try_iter());
            let count = viewers.len() as u32;
            // The reads are spread over the round, so as not to hold a processor for long.
            for (index, viewer) in (1..).zip(viewers.iter_mut()) {
                viewer.receive(&title);
                if index % 16 == 0 {
                    thread::sleep((ROUND * index / count).saturating_sub(round.elapsed()));
                }
            }
            thread::sleep(ROUND.saturating_sub(round.elapsed()));
        }
    };
    run_until(&mut viewers, options.ramp + SETTLING);
    for viewer in &mut viewers {
        viewer.checker.bytes = 0;
        viewer.checker.longest_gap = Micros::ZERO;
        viewer.checker.delays.clear();
        viewer.checker.bursts.clear();
    }
    let from = Instant::now();
    let busy_before = processor_seconds(options.pid)?;
    run_until(&mut viewers, options.ramp + SETTLING + options.seconds);
    let seconds = from.elapsed().as_secs_f64();
    let busy = processor_seconds(options.pid)? - busy_before;

    let end = now();
    let is_held = |viewer: &&Viewer| {
        let Checker { skipped, overtaken, wrong, .. } = viewer.checker;
        let played = viewer.first_packet.map(|first| first + viewer.checker.position(&title));
        skipped + overtaken + wrong == 0 && played > Some(end - MAX_BEHIND)
    };
    let checkers = || viewers.iter().map(|viewer| &viewer.checker);
    // The schedule is not known, but most of a viewer's packets keep it.
    let off_schedule = checkers().flat_map(|checker| {
        let usual = quantile(checker.delays.iter().copied(), 0.5).unwrap_or_default();
        checker.delays.iter().map(move |&delay| (delay - usual).abs())
    });
    let start_ups = viewers.iter().filter_map(|viewer| Some(viewer.first_packet? - viewer.asked));
    let millis = |time: Option<Micros>| time.map(|time| time.as_secs_f64() * 1e3);
    let burst_kib = |share| {
        let bursts = checkers().flat_map(|checker| checker.bursts.iter().copied());
        quantile(bursts, share).map(|bytes| bytes as f64 / 1024.0)
    };
    let report = json!({
        "held": viewers.iter().filter(is_held).count(),
        "lost": checkers().map(|checker| checker.skipped.saturating_sub(checker.overtaken)).sum::<u64>(),
        "overtaken": checkers().map(|checker| checker.overtaken).sum::<u64>(),
        "wrong": checkers().map(|checker| checker.wrong).sum::<u64>(),
        "gbit": checkers().map(|checker| checker.bytes).sum::<u64>() as f64 * 8e-9,
        "seconds": seconds,
        "cpu_seconds": busy,
        "late_ms": millis(quantile(off_schedule, 0.99)),
        "burst_kib": burst_kib(0.5),
        "large_burst_kib": burst_kib(0.99),
        "gap_ms": millis(checkers().map(|checker| checker.longest_gap).max()),
        "delay_ms": millis(quantile(checkers().flat_map(|checker| checker.delays.iter().copied()), 0.5)),
        "start_up_ms": if options.tcp { None } else { millis(quantile(start_ups, 0.5)) },
        "peak_mib": peak_mib(options.pid)?,
    });
    for viewer in viewers {
        viewer.client.leave();
    }
    println!("{report}");
    Ok(())
}

impl Viewer {
    /// Takes what has come. A viewer that has been hung up on falls behind, and is counted for
    /// that.
    fn receive(&mut self, title: &Title) {
        let _ = self.client.receive(|track, at, packet| {
            self.first_packet.get_or_insert_with(|| at.unwrap_or_else(now));
            self.checker.take(title, track, at, packet);
        });
    }
}

fn quantile<T: Copy + Ord>(values: impl Iterator<Item = T>, share: f64) -> Option<T> {
    let mut values: Vec<_> = values.collect();
    let rank = (values.len().checked_sub(1)? as f64 * share) as usize;
    Some(*values.select_nth_unstable(rank).1)
}

/// Returns the processor time of all of a process's threads, in user space and in the kernel.
fn processor_seconds(pid: u32) -> Result<f64> {
    const TICKS_A_SECOND: f64 = 100.0;
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ');
    Ok(fields.skip(11).take(2).flat_map(str::parse::<f64>).sum::<f64>() / TICKS_A_SECOND)
}

fn peak_mib(pid: u32) -> Result<Option<f64>> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(kib.and_then(|kib| kib.trim().parse::<f64>().ok()).map(|kib| kib / 1024.0))
}
