//! The load generator of `make bench`, and the baselines that millpond is measured against.

mod check;
mod client;
mod multiply;
mod origin;
mod title;
mod viewers;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Parser)]
enum Job {
    /// Save a title's packets, to serve them and to check viewers against
    Record { url: String, file: PathBuf, seconds: f64 },
    /// Be an origin that does no more than send a recorded title: the bare loop
    Serve(origin::Options),
    /// Be many viewers, and report as JSON
    View(viewers::Options),
    /// Accept every packet of a queue, and do nothing else
    Accept { queue: u16 },
    /// Add this many bytes of long titles to a cache folder, made from its one short title
    Multiply { folder: PathBuf, bytes: u64 },
}

fn main() -> ExitCode {
    millpond::net::privileges::raise_file_limit();
    let outcome = match Job::parse() {
        Job::Record { url, file, seconds } => title::record(&url, &file, seconds),
        Job::Serve(options) => origin::serve(&options),
        Job::View(options) => viewers::view(&options),
        Job::Accept { queue } => accept(queue),
        Job::Multiply { folder, bytes } => multiply::multiply(&folder, bytes),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("load: {error}");
            ExitCode::FAILURE
        }
    }
}

fn accept(number: u16) -> Result<()> {
    // This uses the daemon's own queue type, so that its buffer is as large.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    runtime.block_on(async {
        let queue = millpond::net::queue::Queue::open(&[number], u16::MAX)?;
        println!("ready");
        loop {
            queue.decide(queue.next().await?, nfq::Verdict::Accept);
        }
    })
}
