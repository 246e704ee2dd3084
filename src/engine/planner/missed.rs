//! What to do when a fill has passed a gap without closing it.

use crate::engine::fill::Cause;

/// How often a handover is asked for again, each time from further back.
pub const MAX_RETRIES: u8 = 2;

/// A gap that a fill has missed.
#[derive(Clone, Copy, Debug)]
pub struct Situation {
    pub cause: Cause,
    /// The box can ask the origin again in the viewer's name.
    pub can_sign: bool,
    pub retries: u8,
    /// The viewer is far enough from the gap for a request from further back.
    pub has_time: bool,
    /// Stepping over the gap would end the viewer's title early.
    pub would_cut_short: bool,
    /// The origin is known to have replaced the title.
    pub is_replaced: bool,
    /// The origin is known to have started early enough for the gap to be recognised.
    pub has_had_its_chance: bool,
    /// This gap's last miss was put down to eviction too.
    pub was_blamed_on_eviction: bool,
    /// Enough content leads up to the gap to recognise it by. A gap without that ends a short run
    /// of packets, to which no other viewer is led.
    pub has_signature: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    AskAgain {
        further_back: bool,
    },
    /// The viewer carries on from the origin's next key frame. With `drop_title`, what is cached
    /// can no longer be trusted to join up with the origin's content.
    StepOver {
        drop_title: bool,
    },
}

impl std::fmt::Display for Remedy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::AskAgain { further_back: false } => "asking again",
            Self::AskAgain { further_back: true } => "asking again from further back",
            Self::StepOver { drop_title: false } => "stepping over it",
            Self::StepOver { drop_title: true } => "stepping over it, and dropping what is cached",
        })
    }
}

pub fn decide(situation: &Situation) -> Remedy {
    let cause = situation.cause;
    // Asking from further back would only keep the viewer waiting for the same answer.
    if situation.is_replaced || cause == Cause::Content && situation.has_had_its_chance {
        return Remedy::StepOver { drop_title: true };
    }
    // Eviction explains one miss. If the same gap is missed again, too little leads up to it, or
    // it lies in content that repeats, such as silence.
    let is_unrecognisable = cause == Cause::Eviction && situation.was_blamed_on_eviction;
    // A wait is better than a hole that is our fault, or than an end that is not the title's. For
    // such a hole it is even worth repeating a request whose credentials may have gone stale.
    let is_worth_asking = cause == Cause::Eviction
        || situation.can_sign
            && (situation.has_time || situation.would_cut_short)
            && situation.retries < MAX_RETRIES;
    if is_worth_asking && !is_unrecognisable {
        return Remedy::AskAgain { further_back: matches!(cause, Cause::Content | Cause::Ended) };
    }
    Remedy::StepOver {
        drop_title: cause == Cause::Content || is_unrecognisable && situation.has_signature,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_miss_has_its_remedy() {
        let unmatched = Situation {
            cause: Cause::Content,
            can_sign: true,
            retries: 0,
            has_time: true,
            would_cut_short: false,
            is_replaced: false,
            has_had_its_chance: false,
            was_blamed_on_eviction: false,
            has_signature: true,
        };
        let late = Situation { has_time: false, ..unmatched };
        let evicted = Situation { cause: Cause::Eviction, ..late };
        let evicted_again = Situation { was_blamed_on_eviction: true, ..evicted };
        let ask = |further_back| Remedy::AskAgain { further_back };
        let step_over = |drop_title| Remedy::StepOver { drop_title };
        let table = [
            ("no match", unmatched, ask(true)),
            (
                "no match, after every retry",
                Situation { retries: MAX_RETRIES, ..unmatched },
                step_over(true),
            ),
            ("no match, under Digest", Situation { can_sign: false, ..unmatched }, step_over(true)),
            ("no match and no time", late, step_over(true)),
            (
                "no time, but the title would end",
                Situation { would_cut_short: true, ..late },
                ask(true),
            ),
            (
                "other content up to the end",
                Situation { would_cut_short: true, has_had_its_chance: true, ..late },
                step_over(true),
            ),
            ("a replaced title", Situation { is_replaced: true, ..evicted }, step_over(true)),
            ("a loss", Situation { cause: Cause::Loss, ..unmatched }, ask(false)),
            ("a loss and no time", Situation { cause: Cause::Loss, ..late }, step_over(false)),
            ("an eviction", evicted, ask(false)),
            ("an eviction, under Digest", Situation { can_sign: false, ..evicted }, ask(false)),
            ("the same gap again", evicted_again, step_over(true)),
            (
                "the same, with no signature",
                Situation { has_signature: false, ..evicted_again },
                step_over(false),
            ),
        ];
        for (name, situation, expected) in table {
            assert_eq!(decide(&situation), expected, "{name}");
        }
    }
}
