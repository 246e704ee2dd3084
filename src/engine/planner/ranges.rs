//! How to divide what a preload lacks between its sessions.

use std::ops::Range;

use crate::engine::title::Assignment;
use crate::wire::Micros;

/// A shorter range is not worth a session and a splice.
const SHORTEST_RANGE: Micros = Micros::secs(12);

/// Gives ranges to up to `extras` sessions. `missing` is in order, and the main session is at its
/// start. An origin may begin as much as `uncertainty` from where it says.
pub fn divide(missing: &[Range<Micros>], extras: usize, uncertainty: Micros) -> Vec<Assignment> {
    let mut sessions = vec![0; missing.len()];
    let Some(main) = sessions.first_mut() else { return Vec::new() };
    *main = 1;
    let shortest = SHORTEST_RANGE.max(uncertainty * 3);
    for _ in 0..extras {
        // Each session goes where it gets the longest range.
        let share =
            |index: usize| (missing[index].end - missing[index].start) / (sessions[index] + 1);
        match (0..missing.len()).max_by_key(|&index| share(index)) {
            Some(best) if share(best) >= shortest => sessions[best] += 1,
            _ => break,
        }
    }

    let mut assignments = Vec::new();
    for (stretch, &count) in missing.iter().zip(&sessions) {
        let boundary = |part: i64| stretch.start + (stretch.end - stretch.start) * part / count;
        for part in 0..count {
            // Ranges overlap, because they are joined by their content.
            let from = if part == 0 { stretch.start - uncertainty } else { boundary(part) };
            assignments
                .push(Assignment::Range { from, until: boundary(part + 1) + uncertainty * 2 });
        }
    }
    // The first range is the main session's.
    assignments.remove(0);
    assignments
}

#[cfg(test)]
mod tests {
    use super::*;

    type Stretches = &'static [(i64, i64)];

    #[test]
    fn each_set_of_gaps_has_its_ranges() {
        let table: [(&str, Stretches, usize, Stretches); 7] = [
            ("one long gap", &[(10, 310)], 2, &[(110, 214), (210, 314)]),
            ("no extra session", &[(10, 310)], 0, &[]),
            ("room for only one more", &[(10, 40)], 3, &[(25, 44)]),
            ("a short gap", &[(10, 30)], 3, &[]),
            ("nothing missing", &[], 3, &[]),
            ("two gaps", &[(10, 60), (100, 300)], 2, &[(98, 204), (200, 304)]),
            ("a small hole", &[(10, 110), (200, 205)], 1, &[(60, 114)]),
        ];
        for (name, missing, extras, expected) in table {
            let missing = Vec::from_iter(
                missing.iter().map(|&(from, to)| Micros::secs(from)..Micros::secs(to)),
            );
            let expected = Vec::from_iter(expected.iter().map(|&(from, until)| {
                Assignment::Range { from: Micros::secs(from), until: Micros::secs(until) }
            }));
            assert_eq!(divide(&missing, extras, Micros::secs(2)), expected, "{name}");
        }
    }
}
