//! The log. It goes to standard error, and its last lines stay in RAM for the settings page.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use log::{Log, Metadata, Record};
use serde::{Deserialize, Serialize};

use crate::wire::rtsp::DIALOGUE_TARGET;

const MAX_LINES: usize = 500;
const MAX_LINE_BYTES: usize = 1_024;
/// Each is at most 4 KiB.
const MAX_MESSAGES: usize = 200;

static RECENT: Mutex<Recent> =
    Mutex::new(Recent { lines: VecDeque::new(), messages: VecDeque::new() });

/// What has been logged lately, the oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Recent {
    pub lines: VecDeque<String>,
    /// RTSP messages with their secrets masked. They are kept whatever the log's level is.
    pub messages: VecDeque<String>,
}

struct Logger(env_logger::Logger);

/// Starts to log what `MILLPOND_LOG` asks for.
pub fn install() {
    // Only our own lines are logged, because libraries would log once for each bad packet.
    let levels = env_logger::Env::new().filter_or("MILLPOND_LOG", "millpond=info");
    let logger = env_logger::Builder::from_env(levels)
        .format(|out, record| writeln!(out, "{}", line(record)))
        .build();
    log::set_max_level(logger.filter());
    log::set_boxed_logger(Box::new(Logger(logger))).expect("the log is installed once");
}

pub fn recent() -> Recent {
    lock().clone()
}

/// Puts what the program before a restart in place had logged in front of this one's lines.
pub fn restore(earlier: Recent) {
    let recent = &mut *lock();
    let later = std::mem::replace(recent, earlier);
    for line in later.lines {
        keep(&mut recent.lines, line, MAX_LINES);
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        self.0.log(record);
        if record.target() == DIALOGUE_TARGET {
            let message = line(record);
            keep(&mut lock().messages, message, MAX_MESSAGES);
        } else if self.0.matches(record) {
            let mut line = line(record);
            line.truncate(line.floor_char_boundary(MAX_LINE_BYTES));
            keep(&mut lock().lines, line, MAX_LINES);
        }
    }

    fn flush(&self) {
        self.0.flush();
    }
}

fn line(record: &Record<'_>) -> String {
    let time = humantime::format_rfc3339_millis(SystemTime::now());
    format!("{time} {:5} {}", record.level(), record.args())
}

fn keep(lines: &mut VecDeque<String>, line: String, most: usize) {
    lines.push_back(line);
    lines.drain(..lines.len().saturating_sub(most));
}

fn lock() -> MutexGuard<'static, Recent> {
    RECENT.lock().unwrap_or_else(PoisonError::into_inner)
}
