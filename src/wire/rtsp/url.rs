//! RTSP URLs as text. They are compared, never rewritten: Digest signs the exact spelling.

/// The URL without `user:password@`.
pub fn without_credentials(url: &str) -> String {
    match split(url) {
        Some((scheme, host, rest)) => format!("{scheme}://{host}{rest}"),
        None => url.into(),
    }
}

/// The URL in a form that is the same for every way of writing the host. Some players add the
/// default port, and some do not.
pub fn canonical(url: &str) -> String {
    let Some((scheme, _, rest)) = split(url) else { return url.into() };
    format!("{scheme}://{}", host_and_path(url).0).to_ascii_lowercase() + rest
}

/// The URL as it may be shown or stored: no credentials, and no query, which may hold a token.
pub fn redacted(url: &str) -> String {
    const MAX_CHARS: usize = 200;
    let url = without_credentials(url);
    let (kept, cut) = url.split_at(start_of_secrets(&url));
    let printable = |c: char| if c.is_ascii_graphic() { c } else { '_' };
    let mut shown: String = kept.chars().take(MAX_CHARS).map(printable).collect();
    if !cut.is_empty() {
        shown.push_str("?...");
    }
    shown
}

/// Whether two URLs differ only in credentials, the default port or a last slash.
pub fn same(a: &str, b: &str) -> bool {
    let (host_a, path_a) = host_and_path(a);
    let (host_b, path_b) = host_and_path(b);
    path_a == path_b && host_a.eq_ignore_ascii_case(host_b)
}

/// Every way in which players join an SDP `control` attribute to the base URL, the usual one
/// first. There is always at least one.
pub fn resolve(base: &str, control: &str) -> Vec<String> {
    if control.is_empty() || control == "*" {
        return vec![base.into()];
    }
    if split(control).is_some() {
        return vec![control.into()];
    }
    let (path, query) = base.split_at(base.find('?').unwrap_or(base.len()));
    let mut ways = vec![
        format!("{}/{control}", base.strip_suffix('/').unwrap_or(base)),
        format!("{}/{control}{query}", path.strip_suffix('/').unwrap_or(path)),
        format!("{base}/{control}"),
    ];
    if control.starts_with('/')
        && let Some((scheme, host, _)) = split(base)
    {
        ways.push(format!("{scheme}://{host}{control}"));
    }
    ways
}

/// All that follows the host.
pub fn path(url: &str) -> &str {
    split(url).map_or(url, |(.., rest)| rest)
}

/// The URL without the query parameters of these names.
pub fn without_parameters(url: &str, names: &[String]) -> String {
    if names.is_empty() {
        return url.into();
    }
    let Some((path, query)) = url.split_once('?') else { return url.into() };
    let is_kept =
        |parameter: &&str| !names.iter().any(|name| parameter.split('=').next() == Some(name));
    let kept: Vec<_> = query.split('&').filter(is_kept).collect();
    if kept.is_empty() { path.into() } else { format!("{path}?{}", kept.join("&")) }
}

pub fn is_absolute(url: &str) -> bool {
    split(url).is_some()
}

/// Where the part of a URL starts that must not be shown. That is its end if there is none.
fn start_of_secrets(url: &str) -> usize {
    /// Some cameras take `/user=admin&password=...`, and some CDNs `/token=.../`, as the path.
    const NAMES: [&str; 6] = ["password=", "passwd=", "pass=", "pwd=", "token=", "key="];
    let lower = url.to_ascii_lowercase();
    let values = NAMES.iter().filter_map(|name| Some(lower.find(name)? + name.len()));
    values.chain(url.find(['?', ';', '#'])).min().unwrap_or(url.len())
}

/// The host without the default port, and what follows it without a last slash.
fn host_and_path(url: &str) -> (&str, &str) {
    let (_, host, rest) = split(url).unwrap_or(("", "", url));
    (host.strip_suffix(":554").unwrap_or(host), rest.strip_suffix('/').unwrap_or(rest))
}

/// Splits an absolute URL into its scheme, its host with any port, and the rest.
fn split(url: &str) -> Option<(&str, &str, &str)> {
    let (scheme, rest) = url.split_once("://")?;
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let host = authority.rsplit_once('@').map_or(authority, |(_, host)| host);
    scheme.bytes().all(|byte| byte.is_ascii_alphabetic()).then_some((scheme, host, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_not_shown() {
        assert_eq!(redacted("rtsp://u:p@ss@host/a\x1b.mp4?token=1"), "rtsp://host/a_.mp4?...");
        assert_eq!(
            redacted("rtsp://host/user=a&Password=b&c=1"),
            "rtsp://host/user=a&Password=?..."
        );
        assert_eq!(canonical("RTSP://u:p@Host:554/A/?b"), "rtsp://host/A/?b");
        assert_eq!(without_credentials("rtsp://u:p@host/a@b?c"), "rtsp://host/a@b?c");
    }

    #[test]
    fn a_track_name_goes_before_or_after_the_query() {
        let ways = resolve("rtsp://h/a?x=1", "t1");
        assert!(ways.iter().any(|way| same(way, "rtsp://H:554/a?x=1/t1")));
        assert!(ways.iter().any(|way| same(way, "rtsp://h/a/t1?x=1")));
        assert!(!ways.iter().any(|way| same(way, "rtsp://h/a/t1?x=2")));
    }
}
