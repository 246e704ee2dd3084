//! Reads the configuration again on SIGHUP.

use std::path::Path;

use super::state::{CurrentConfig, Restarts, SharedEngine};
use super::systemd;
use crate::config::Config;
use crate::engine::{Engine, Settings};

/// Applies the file at `path`, if it is valid, and asks for a restart in place if a setting needs one.
/// Connections that are open keep the origin rules that they started with.
pub(super) fn reload(
    engine: &SharedEngine,
    current: &CurrentConfig,
    restarts: &Restarts,
    path: &Path,
) {
    systemd::reloading();
    let loaded = Config::read(path).and_then(|text| current.reload(path, text));
    engine.metrics().last_reload_successful.set(loaded.is_ok().into());
    if let Err(error) = loaded {
        log::error!("not reloaded, so the old settings stay: {error}");
        return systemd::ready();
    }
    let config = current.get();
    engine.with(|engine| {
        configure(engine, &config);
        engine.cache.resize_disk(config.cache.disk.0);
        // The operator may have mended the network too, or added a password.
        engine.path_faults.clear();
        engine.digest_origins.clear();
    });
    let names = current.restart_needed().join(", ");
    if names.is_empty() {
        log::info!("reloaded {}", path.display());
        systemd::ready();
    } else {
        log::info!("reloaded {}, but these need a restart: {names}", path.display());
        restarts.request();
    }
}

/// Gives the engine its settings and its eviction policy.
pub(super) fn configure(engine: &mut Engine, config: &Config) {
    let cache = &config.cache;
    engine.settings = engine_settings(config);
    engine.cache.set_policy(cache.policy, cache.layers, cache.serve_thinned);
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
