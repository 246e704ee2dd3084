//! The parameters that a session's owner has set, which a new session must be given too.

use serde::{Deserialize, Serialize};

use crate::wire::rtsp::Message;

const MAX_REQUESTS: usize = 8;

/// The requests that have set something and are still in force, oldest first.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Parameters(Vec<Message>);

impl Parameters {
    /// Takes a request that the origin has agreed to. Returns false if there is no room for it.
    pub fn note(&mut self, request: &Message) -> bool {
        self.0.retain(|earlier| !names(earlier).eq(names(request)));
        let has_room = self.0.len() < MAX_REQUESTS;
        if has_room {
            self.0.push(request.clone());
        }
        has_room
    }

    pub fn requests(&self) -> &[Message] {
        &self.0
    }
}

/// What a request sets: its method, its URL, its headers, and the `name: value` on each line of its
/// body (RFC 2326 §10.9).
fn names(request: &Message) -> impl Iterator<Item = &[u8]> {
    let lines = request.body().trim_ascii().split(|&byte| byte == b'\n');
    let headers = request.all_headers().map(|(name, _)| name);
    let head = request.method().into_iter().chain(request.url()).chain(headers).map(str::as_bytes);
    head.chain(lines.filter_map(|line| line.split(|&byte| byte == b':').next()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parameter_that_is_set_again_takes_no_more_room() {
        let set = |body: String| Message::request("SET_PARAMETER", "*").with_body(body.as_bytes());
        let mut parameters = Parameters::default();
        assert!(parameters.note(&set("angle: 2".into())));
        assert!((0..100).all(|level| parameters.note(&set(format!("buffer: {level}\r\n")))));
        let bodies: Vec<_> = parameters.requests().iter().map(Message::body).collect();
        assert_eq!(bodies, [&b"angle: 2"[..], b"buffer: 99\r\n"]);
        assert!(!(0..MAX_REQUESTS).all(|name| parameters.note(&set(format!("{name}: 1")))));
    }
}
