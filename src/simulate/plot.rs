//! Plots the byte-hit ratio against cache size, as SVG.

use std::fmt::Write;

use super::Outcome;
use crate::config::Size;

const LEFT: f64 = 60.0;
const RIGHT: f64 = 620.0;
const TOP: f64 = 50.0;
const BOTTOM: f64 = 400.0;
/// These are Okabe and Ito's colours, which the colour-blind can tell apart. Further lines use them
/// again with dashes.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];

/// Draws a line for each policy, whose outcomes must be adjacent. `caption` must need no escaping.
pub fn plot(outcomes: &[Outcome], caption: &str) -> String {
    let mut sizes: Vec<_> = outcomes.iter().map(|outcome| outcome.size_bytes).collect();
    sizes.sort_unstable();
    sizes.dedup();
    let log = |size: Option<&u64>| (size.map_or(1, |&size| size.max(1)) as f64).ln();
    let least = log(sizes.first());
    let span = log(sizes.last()) - least;
    let x = |size| {
        LEFT + (RIGHT - LEFT) * if span > 0.0 { (log(Some(&size)) - least) / span } else { 0.5 }
    };
    let tenths = outcomes
        .iter()
        .map(|outcome| (outcome.byte_hit_ratio * 10.0).ceil() as u8)
        .fold(1, u8::max);
    let y = |ratio: f64| BOTTOM - (BOTTOM - TOP) * ratio * 10.0 / f64::from(tenths);

    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 820 450' font-family='sans-serif' font-size='13'>\n\
         <rect width='820' height='450' fill='white'/>\n\
         <text x='{LEFT}' y='26' font-size='15'>Byte-hit ratio: {caption}</text>\n\
         <text x='340' y='442' text-anchor='middle'>Cache size</text>\n"
    );
    for tenth in 0..=tenths {
        let y = y(f64::from(tenth) / 10.0);
        let percent = u32::from(tenth) * 10;
        let _ = writeln!(
            svg,
            "<path d='M{LEFT} {y:.1}H{RIGHT}' stroke='#ddd'/><text x='52' y='{y:.1}' dy='4' text-anchor='end'>{percent}%</text>"
        );
    }
    for &size in &sizes {
        let _ = writeln!(
            svg,
            "<text x='{:.1}' y='420' text-anchor='middle'>{}</text>",
            x(size),
            Size(size)
        );
    }
    for (number, line) in outcomes.chunk_by(|a, b| a.policy == b.policy).enumerate() {
        let colour = COLOURS[number % COLOURS.len()];
        let legend_y = TOP + 20.0 * number as f64;
        let dashes = ["none", "7 4", "2 3"][number / COLOURS.len() % 3];
        let _ = writeln!(
            svg,
            "<g stroke='{colour}' stroke-width='2' stroke-dasharray='{dashes}' fill='none'>"
        );
        let points: Vec<_> =
            line.iter().map(|outcome| (x(outcome.size_bytes), y(outcome.byte_hit_ratio))).collect();
        let list: String = points.iter().map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
        let _ = writeln!(svg, "<polyline points='{list}'/><path d='M645 {legend_y}h30'/></g>");
        for (x, y) in points {
            let _ = writeln!(svg, "<circle cx='{x:.1}' cy='{y:.1}' r='3' fill='{colour}'/>");
        }
        let _ = writeln!(svg, "<text x='682' y='{legend_y}' dy='4'>{}</text>", line[0].policy);
    }
    svg + "</svg>\n"
}
