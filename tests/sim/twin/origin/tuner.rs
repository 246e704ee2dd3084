//! What the model origin is tuned to, if it is a SAT>IP server.

use std::collections::BTreeSet;

use crate::twin::content::Version;

#[derive(Default)]
pub struct Tuner {
    frequency: String,
    pids: BTreeSet<u16>,
}

impl Tuner {
    /// Does what the query of a request's URL says.
    pub fn tune(&mut self, url: &str) {
        let query = url.split_once('?').map_or("", |(_, query)| query);
        for (name, value) in query.split('&').filter_map(|each| each.split_once('=')) {
            let pids = || value.split(',').filter_map(|pid| pid.parse().ok()).collect();
            match name {
                "freq" => self.frequency = value.into(),
                "pids" => self.pids = pids(),
                "addpids" => self.pids = &self.pids | &pids(),
                "delpids" => self.pids = &self.pids - &pids(),
                _ => {}
            }
        }
    }

    /// What it is sending, if anything. One more PID stands for other content.
    pub fn version(&self) -> Option<Version> {
        match (self.pids.len(), self.frequency.as_str()) {
            (0, _) => None,
            (3, _) => Some(Version::FastForward),
            (_, "10744") => Some(Version::French),
            _ => Some(Version::Plain),
        }
    }

    /// The RTCP APP packet with its signal status.
    pub fn status(&self) -> Vec<u8> {
        let pids: Vec<_> = self.pids.iter().map(u16::to_string).collect();
        let pids = if pids.is_empty() { "none".into() } else { pids.join(",") };
        let text = format!("ver=1.0;src=1;tuner=1,240,1,15,{};pids={pids}", self.frequency);
        let words = text.len().div_ceil(4) + 3;
        let mut packet = vec![0x80, 204, 0, words as u8, 0, 0, 0, 0];
        packet.extend(b"SES1\0\0\0");
        packet.push(text.len() as u8);
        packet.extend(text.bytes());
        packet.resize(4 * (words + 1), 0);
        packet
    }
}
