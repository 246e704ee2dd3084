//! Which settings a running daemon can take up.

use super::{Admin, Cache, Cluster, Config};

impl Config {
    /// Returns the settings to run with after reading `new`, and the names of those that take a
    /// restart in place, because ports, files or rules have to be opened anew.
    pub fn reloaded(&self, new: Self) -> (Self, Vec<&'static str>) {
        let servers = |config: &Self| {
            config.dsmcc.iter().map(|dsmcc| dsmcc.server).collect::<std::collections::BTreeSet<_>>()
        };
        let dsmcc_changed = servers(self) != servers(&new);
        let gains_or_loses_disk = (self.cache.disk.0 == 0) != (new.cache.disk.0 == 0);
        let listen_changed =
            self.serve.map(|serve| serve.listen) != new.serve.map(|serve| serve.listen);
        let cluster = self.cluster.clone().map(|old| match &new.cluster {
            Some(new) => Cluster { redirect: new.redirect, copy_rate: new.copy_rate, ..old },
            None => old,
        });
        let fixed = [
            ("intercept.lan", self.intercept.lan != new.intercept.lan),
            ("intercept.viewers", self.intercept.viewers != new.intercept.viewers),
            ("intercept.rtsp_ports", self.intercept.rtsp_ports != new.intercept.rtsp_ports),
            ("intercept.observe", self.intercept.observe != new.intercept.observe),
            ("cache.ram", self.cache.ram != new.cache.ram),
            ("cache.disk", gains_or_loses_disk),
            ("cache.dir", self.cache.dir != new.cache.dir),
            ("cache.layers", self.cache.layers != new.cache.layers),
            ("cache.trace", self.cache.trace != new.cache.trace),
            ("admin.listen", self.admin.listen != new.admin.listen),
            ("dsmcc.server", dsmcc_changed),
            ("serve.listen", listen_changed),
            ("cluster", cluster != new.cluster),
        ];
        let running = Self {
            intercept: self.intercept.clone(),
            cache: Cache {
                ram: self.cache.ram,
                disk: if gains_or_loses_disk { self.cache.disk } else { new.cache.disk },
                dir: self.cache.dir.clone(),
                layers: self.cache.layers,
                trace: self.cache.trace.clone(),
                ..new.cache
            },
            admin: Admin { listen: self.admin.listen, ..new.admin },
            dsmcc: if dsmcc_changed { self.dsmcc.clone() } else { new.dsmcc },
            serve: if listen_changed { self.serve } else { new.serve },
            cluster,
            ..new
        };
        (running, fixed.into_iter().filter_map(|(name, changed)| changed.then_some(name)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(rest: &str) -> Config {
        Config::parse(&format!("[intercept]\nlan = ['a']\n{rest}")).unwrap()
    }

    #[test]
    fn what_can_change_does() {
        let old = config("[[dsmcc]]\nserver = '192.0.2.1:1'");
        let new = config(
            "[cache]\ndisk = '2GiB'\nrevalidate_after = '1s'\n[fast_start]\namount = '0s'\n\
             [preload]\nweb_rate = '1MiB'\nranges = 3\n\
             [admin]\ntoken = '0123456789abcdef'\nhosts = ['box']\n\
             [[origin]]\naddress = '192.0.2.1'\n[[dsmcc]]\nserver = '192.0.2.1:1'\nmedia_port = 2",
        );
        assert_eq!(old.reloaded(new.clone()), (new, vec![]));
    }

    #[test]
    fn what_cannot_is_named_and_stays() {
        let old = config("");
        for (change, name) in [
            ("observe = true", "intercept.observe"),
            ("rtsp_ports = [1]", "intercept.rtsp_ports"),
            ("viewers = ['192.0.2.0/24']", "intercept.viewers"),
            ("[cache]\nram = '1MiB'", "cache.ram"),
            ("[cache]\ndisk = '0'", "cache.disk"),
            ("[cache]\ndir = '/x'", "cache.dir"),
            ("[admin]\nlisten = '0.0.0.0:1'", "admin.listen"),
            ("[[dsmcc]]\nserver = '192.0.2.1:1'", "dsmcc.server"),
            ("[serve]\nlisten = '192.0.2.1:1'", "serve.listen"),
            ("[cluster]", "cluster"),
        ] {
            assert_eq!(old.reloaded(config(change)), (old.clone(), vec![name]));
        }
    }
}
