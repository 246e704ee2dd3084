//! Tells systemd how the daemon is doing (`sd_notify(3)`). Without systemd, nothing is sent.

use sd_notify::NotifyState;

pub(super) fn ready() {
    notify(&[NotifyState::Ready]);
}

/// Call [`ready`] afterwards, whether or not the reload works.
pub(super) fn reloading() {
    let mut states = vec![NotifyState::Reloading];
    // `Type=notify-reload` needs the time, to tell this reload from an earlier one.
    states.extend(NotifyState::monotonic_usec_now());
    notify(&states);
}

pub(super) fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Runs on the engine's thread, so an engine that hangs starves the watchdog.
pub(super) async fn feed_watchdog() {
    let Some(limit) = sd_notify::watchdog_enabled().filter(|limit| !limit.is_zero()) else {
        return std::future::pending().await;
    };
    loop {
        notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(limit / 3).await;
    }
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot notify systemd: {error}");
    }
}
