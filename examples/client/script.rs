//! The steps that a viewer takes.

use std::time::Duration;

use millpond::wire::Micros;
use millpond::wire::dsmcc::{Command, Pts};

pub const HELP: &str = "\
Steps:
  play [SECS]     play, and if SECS is given wait until that much has played
  fast [SECS]     the same, at the server's fast speed
  reverse [SECS]  the same, backwards
  wait SECS       go on receiving
  end             go on receiving until the server reports the end
  pause, resume, stop
  jump SECS       move, while stopped; backwards if negative";

/// This is half of the 33-bit clock, beyond which forward and back cannot be told apart.
const MAX_SECS: f64 = 47_000.0;

#[derive(Clone, Copy)]
pub enum Step {
    Send(Command),
    Wait(Duration),
    End,
}

/// Returns each step with its name. `forward` is the `direction_indicator` that means forward.
pub fn parse(words: &[String], forward: bool) -> Result<Vec<(&str, Step)>, String> {
    let ticks = |secs: f64| Pts::default().plus(Micros((secs.abs() * 1e6) as i64));
    let mut words = words.iter().peekable();
    let mut steps = Vec::new();
    while let Some(name) = words.next() {
        let secs = words.peek().and_then(|word| word.parse::<f64>().ok());
        if secs.is_some() {
            words.next();
        }
        let least = if name == "jump" { -MAX_SECS } else { 0.0 };
        if secs.is_some_and(|secs| !(least..=MAX_SECS).contains(&secs)) {
            return Err(format!("`{name}` takes from {least} to {MAX_SECS} seconds"));
        }
        let step = match (name.as_str(), secs) {
            ("play" | "fast" | "reverse", _) => Step::Send(Command::Play {
                normal_speed: name != "fast",
                direction: forward == (name != "reverse"),
                span: secs.map(ticks),
            }),
            ("jump", Some(secs)) => Step::Send(Command::Jump {
                direction: forward == (secs >= 0.0),
                span: Some(ticks(secs)),
            }),
            ("pause", None) => Step::Send(Command::Pause),
            ("resume", None) => Step::Send(Command::Resume),
            ("stop", None) => Step::Send(Command::Stop),
            ("wait", Some(secs)) => Step::Wait(Duration::from_secs_f64(secs)),
            ("end", None) => Step::End,
            _ => return Err(format!("cannot understand the step `{name}`\n\n{HELP}")),
        };
        steps.push((name.as_str(), step));
    }
    Ok(steps)
}
