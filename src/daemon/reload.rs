//! SIGHUP.

use std::path::Path;

use super::hub::Hub;
use super::supervisor;
use crate::config::Config;
use crate::engine::Settings;

/// Connections that are open keep the origin rules that they started with.
pub(super) fn reload(hub: &Hub, path: &Path) {
    supervisor::reloading();
    let read = Config::load(path);
    hub.metrics.last_reload_successful.set(read.is_ok().into());
    match read.map(|new| hub.config().reloaded(new)) {
        Err(error) => log::error!("not reloaded, so the old settings stay: {error}"),
        Ok((config, waiting)) => {
            hub.with_engine(|engine| {
                engine.settings = settings(&config);
                engine.cache.set_policy(
                    config.cache.policy,
                    config.cache.layers,
                    config.cache.serve_thinned,
                );
                engine.cache.resize_disk(config.cache.disk.0);
            });
            hub.set_config(config);
            match &waiting[..] {
                [] => log::info!("reloaded {}", path.display()),
                names => log::warn!(
                    "reloaded {}, but these need a restart: {}",
                    path.display(),
                    names.join(", ")
                ),
            }
            hub.restart_needed.replace(waiting);
        }
    }
    supervisor::ready();
}

pub(super) fn settings(config: &Config) -> Settings {
    Settings {
        revalidate_after: config.cache.revalidate_after.into(),
        fast_start: config.fast_start.amount.into(),
        udp_speed: config.fast_start.udp_speed,
        tcp_speed: config.fast_start.tcp_speed,
        burst: config.send.burst.0.try_into().unwrap_or(usize::MAX),
    }
}
