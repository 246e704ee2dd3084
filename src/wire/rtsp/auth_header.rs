//! The syntax of `WWW-Authenticate` and `Authorization` (RFC 9110 §11), read as leniently as cameras
//! and players write it: with text that is not ASCII, and with a backslash that escapes nothing.

/// One scheme's part of such a header.
#[derive(Debug, PartialEq, Eq)]
pub struct Fields {
    scheme: String,
    fields: Vec<Field>,
}

#[derive(Debug, PartialEq, Eq)]
struct Field {
    name: String,
    value: String,
    is_quoted: bool,
}

impl Fields {
    /// Reads a header, which may have several schemes. It stops at what makes no sense.
    pub fn parse_list(mut text: &str) -> Vec<Self> {
        let mut list: Vec<Self> = Vec::new();
        loop {
            text = text.trim_start_matches(|c: char| c == ',' || c.is_whitespace());
            let word_end = text.find(|c: char| matches!(c, '=' | ',') || c.is_whitespace());
            let (word, rest) = text.split_at(word_end.unwrap_or(text.len()));
            if word.is_empty() {
                return list;
            }
            let Some(rest) = rest.trim_start().strip_prefix('=') else {
                list.push(Self { scheme: word.into(), fields: Vec::new() });
                text = rest;
                continue;
            };
            let (Some(current), Some((field, rest))) = (list.last_mut(), read_field(word, rest))
            else {
                return list;
            };
            current.fields.push(field);
            text = rest;
        }
    }

    pub fn is_for(&self, scheme: &str) -> bool {
        self.scheme.eq_ignore_ascii_case(scheme)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.find(name).map(|field| &*field.value)
    }

    pub fn is_quoted(&self, name: &str) -> bool {
        self.find(name).is_some_and(|field| field.is_quoted)
    }

    fn find(&self, name: &str) -> Option<&Field> {
        self.fields.iter().find(|field| field.name.eq_ignore_ascii_case(name))
    }
}

/// Reads the value at the start of `text`, and returns what follows it too.
fn read_field<'a>(name: &str, text: &'a str) -> Option<(Field, &'a str)> {
    let Some(quoted) = text.trim_start().strip_prefix('"') else {
        let (value, rest) = text.split_once(',').unwrap_or((text, ""));
        return Some((
            Field { name: name.into(), value: value.trim().into(), is_quoted: false },
            rest,
        ));
    };
    let mut value = String::new();
    let mut chars = quoted.chars();
    loop {
        match chars.next()? {
            '"' => {
                return Some((Field { name: name.into(), value, is_quoted: true }, chars.as_str()));
            }
            '\\' if chars.as_str().starts_with(['"', '\\']) => value.extend(chars.next()),
            other => value.push(other),
        }
    }
}

/// Puts text between quotation marks. It leaves out control characters, which could end the header.
pub fn quote(text: &str) -> String {
    let text = text.replace(char::is_control, "");
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_devices_write() {
        let text = r#"Basic realm="a, b", digest  user="SITE\josé \"J\"",nc = 01 , stale=, cut="x"#;
        let [basic, digest] = &Fields::parse_list(text)[..] else { panic!("not two schemes") };
        assert!(basic.is_for("Basic") && digest.is_for("Digest"));
        assert_eq!(basic.get("realm"), Some("a, b"));
        let values = ["USER", "nc", "stale", "cut"].map(|name| digest.get(name));
        assert_eq!(values, [Some(r#"SITE\josé "J""#), Some("01"), Some(""), None]);
        assert!(digest.is_quoted("user") && !digest.is_quoted("nc"));
    }

    #[test]
    fn quoted_text_stays_on_its_line() {
        assert_eq!(quote("a\"\\\r\nb"), r#""a\"\\b""#);
    }
}
