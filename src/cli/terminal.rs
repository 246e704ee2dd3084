//! Formats numbers, tables and progress bars for a terminal.

use std::io::{self, IsTerminal, Write};

const BAR_CELLS: usize = 30;

/// Formats a time as `1:05` or `2:01:05`.
pub(super) fn clock(seconds: f64) -> String {
    match seconds.round() as u64 {
        whole @ ..3_600 => format!("{}:{:02}", whole / 60, whole % 60),
        whole => format!("{}:{:02}:{:02}", whole / 3_600, whole / 60 % 60, whole % 60),
    }
}

/// Formats a number with its noun, as in `1 title` or `2 titles`.
pub(super) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub(super) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// Draws a progress bar for the share that is `done`.
pub(super) fn bar(done: f64) -> String {
    let cells = "#".repeat((done * BAR_CELLS as f64) as usize);
    format!("[{cells:.<BAR_CELLS$}] {:3.0}%", (100.0 * done).floor())
}

/// Replaces the terminal's last line. It does nothing unless standard error is a terminal.
pub(super) fn show(line: &str) {
    if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "\r{line}\x1b[K");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_and_tables_line_up() {
        assert_eq!([59.6, 3_599.0, 7_265.0].map(clock), ["1:00", "59:59", "2:01:05"]);
        assert_eq!(table(["A", "BB"], [["xyz".into(), "w".into()]]), "A    BB\nxyz  w\n");
    }
}
