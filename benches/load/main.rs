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
use millpond::net::queue::{Queue, Reader, Verdict};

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
    Accept {
        queue: u16,
        /// Read each packet, and give its verdict, in a system call of its own
        #[arg(long)]
        singly: bool,
    },
    /// Add this many bytes of long titles to a cache folder, made from its one short title
    Multiply { folder: PathBuf, bytes: u64 },
}

fn main() -> ExitCode {
    millpond::net::privileges::raise_file_limit();
    let outcome = match Job::parse() {
        Job::Record { url, file, seconds } => title::record(&url, &file, seconds),
        Job::Serve(options) => origin::serve(&options),
        Job::View(options) => viewers::view(&options),
        Job::Accept { queue, singly } => accept(queue, singly),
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

fn accept(number: u16, singly: bool) -> Result<()> {
    // This uses the daemon's own queue and reader, so that its buffer and its batches are as large.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let queue = Queue::open(&[number], u16::MAX)?;
        let mut reader = Reader::new(&queue);
        println!("ready");
        loop {
            if singly {
                queue.decide(reader.next_packet().await, Verdict::Accept);
            } else {
                queue.decide_all(&reader.next_burst().await, Verdict::Accept);
            }
        }
    })
}
