//! Reads the configuration again on SIGHUP.

use std::path::Path;

use super::state::{CurrentConfig, SharedEngine};
use super::systemd;
use crate::config::Config;
use crate::engine::Settings;

/// Applies the file at `path`, if it is valid. Connections that are open keep the origin rules that
/// they started with.
pub(super) fn reload(engine: &SharedEngine, current: &CurrentConfig, path: &Path) {
    systemd::reloading();
    let loaded = Config::load(path);
    engine.metrics().last_reload_successful.set(loaded.is_ok().into());
    match loaded {
        Ok(new) => {
            let (config, restart_needed) = current.get().reloaded(new);
            apply(engine, &config);
            if restart_needed.is_empty() {
                log::info!("reloaded {}", path.display());
            } else {
                let names = restart_needed.join(", ");
                log::warn!("reloaded {}, but these need a restart: {names}", path.display());
            }
            current.replace(config, restart_needed);
        }
        Err(error) => log::error!("not reloaded, so the old settings stay: {error}"),
    }
    systemd::ready();
}

fn apply(engine: &SharedEngine, config: &Config) {
    engine.with(|engine| {
        let cache = &config.cache;
        engine.settings = engine_settings(config);
        engine.cache.set_policy(cache.policy, cache.layers, cache.serve_thinned);
        engine.cache.resize_disk(cache.disk.0);
        // The operator may have mended the network too.
        engine.path_faults.clear();
    });
}

pub(super) fn engine_settings(config: &Config) -> Settings {
    Settings {
        revalidate_after: config.cache.revalidate_after.into(),
        fast_start: config.fast_start.amount.into(),
        udp_speed: config.fast_start.udp_speed,
        tcp_speed: config.fast_start.tcp_speed,
        burst: config.send.burst.0.try_into().unwrap_or(usize::MAX),
    }
}
