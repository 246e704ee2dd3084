//! Tells an operator what is wrong with the configuration, where, and how to mend it.

use std::path::PathBuf;
use std::{fmt, io};

/// Keys that are easily put under the wrong heading, and where they go.
const KEYS_BY_TABLE: [(&str, &[&str]); 12] = [
    ("[network]", &["gateway", "dns", "time_servers"]),
    ("[cluster]", &["etcd", "secret_file", "prefix", "redirect", "copy_rate"]),
    ("[send]", &["burst", "max_interval"]),
    ("[preload]", &["web_rate", "ranges"]),
    ("[serve]", &["prefetch"]),
    ("[[web]]", &["mount", "proxy", "redirect_hosts", "ca_file"]),
    ("[admin]", &["listen", "token", "hosts", "edit"]),
    ("[fast_start]", &["amount", "udp_speed", "tcp_speed"]),
    ("[[dsmcc]]", &["server", "media_port", "forward_direction"]),
    ("[intercept]", &["lan", "viewers", "rtsp_ports", "observe"]),
    (
        "[cache]",
        &["ram", "disk", "dir", "revalidate_after", "policy", "layers", "serve_thinned", "trace"],
    ),
    (
        "[[origin]]",
        &[
            "address",
            "bypass",
            "ignore_no_cache",
            "drop_query",
            "same_as",
            "serve_offline",
            "single_session",
            "credentials_file",
        ],
    ),
];

/// Why the configuration cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the configuration {path}: {cause}")]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{path}, {mistake}")]
    Invalid { path: PathBuf, mistake: Mistake },
    #[error("cannot use {path} (origin.credentials_file): {cause}")]
    Credentials { path: PathBuf, cause: io::Error },
}

/// The first thing that is wrong in a configuration, with its line.
#[derive(Debug)]
pub struct Mistake {
    number: usize,
    line: String,
    problem: String,
}

impl Mistake {
    pub(super) fn new(text: &str, error: &toml::de::Error) -> Self {
        Self::at(text, error.span().map_or(0, |span| span.start), error.message())
    }

    pub(super) fn at(text: &str, offset: usize, problem: &str) -> Self {
        let before = text.get(..offset).unwrap_or_default();
        let number = 1 + before.matches('\n').count();
        let line = text.lines().nth(number - 1).unwrap_or_default().trim();
        let problem = problem.trim().replace("field", "key");
        let problem = match mend(&problem, line) {
            Some(mend) => format!("{problem}; {mend}"),
            None => problem,
        };
        Self { number, line: shown(line), problem }
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}\n    {}", self.number, self.problem, self.line)
    }
}

/// Makes a line safe for a console or a log, by cutting it short where a secret could begin.
fn shown(line: &str) -> String {
    let is_token = |word: &str| {
        let word = word.to_lowercase();
        strsim::damerau_levenshtein(&word, "token") <= 2
            || word.contains("token")
            || ["password", "secret", "credentials"].contains(&&*word)
    };
    let mut shown = String::new();
    for piece in line.split_inclusive(|c: char| !c.is_alphanumeric()) {
        shown.extend(piece.chars().filter(|c| !c.is_control()));
        if is_token(piece.trim_end_matches(|c: char| !c.is_alphanumeric()))
            || shown.ends_with("://")
        {
            shown.push_str("...");
            break;
        }
    }
    shown.chars().take(200).collect()
}

/// Suggests how to put a line right, if its mistake is a known one.
fn mend(problem: &str, line: &str) -> Option<String> {
    let mut quoted = problem.split('`').skip(1).step_by(2);
    let code = line.split('#').next().unwrap_or_default();
    let heading = code.trim().trim_matches(['[', ']']).trim();
    if code.starts_with("```") {
        return Some("this line is Markdown, copied with an example; delete it".into());
    }
    if problem.ends_with("expected a boolean") {
        return Some("write true or false, with no quotes".into());
    }
    if code.starts_with('[') && ["origin", "dsmcc", "web"].contains(&heading) {
        if !code.starts_with("[[") {
            return Some(format!("write [[{heading}]], with two brackets"));
        }
    } else if code.starts_with("[[")
        && ["intercept", "cache", "fast_start", "send", "preload", "admin", "serve", "cluster"]
            .contains(&heading)
    {
        return Some(format!("write [{heading}], with one bracket"));
    } else if code.contains(['“', '”', '‘', '’']) {
        return Some("use straight quotes (\")".into());
    } else if let Some(odd) = code.chars().find(|&c| super::text::is_invisible(c)) {
        return Some(format!(
            "the line has the invisible character U+{:04X}; type it again",
            u32::from(odd)
        ));
    }
    match (problem.split(" `").next()?, quoted.next()) {
        ("missing key", Some("intercept" | "lan")) => {
            Some("name the viewers' side under [intercept], as in lan = [\"eth1\"]".into())
        }
        ("unknown key", Some(key)) => {
            let home = KEYS_BY_TABLE
                .iter()
                .find(|(_, keys)| keys.contains(&key))
                .map(|(home, _)| format!("`{key}` belongs under {home}"));
            let distance = |known: &&str| strsim::damerau_levenshtein(&key.to_lowercase(), known);
            let nearest = quoted.min_by_key(distance).filter(|known| distance(known) <= 2);
            home.or(nearest.map(|known| format!("did you mean `{known}`?")))
        }
        _ => None,
    }
}
