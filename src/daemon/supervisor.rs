//! Tells systemd how the daemon is doing (`sd_notify(3)`). Without systemd, nothing is sent.

use sd_notify::NotifyState;

pub(super) fn ready() {
    tell(&[NotifyState::Ready]);
}

/// To be followed by [`ready`], whether or not the reload works.
pub(super) fn reloading() {
    // `Type=notify-reload` needs the time, to tell this reload from an earlier one.
    let now = NotifyState::monotonic_usec_now();
    tell(&[NotifyState::Reloading].into_iter().chain(now).collect::<Vec<_>>());
}

pub(super) fn stopping() {
    tell(&[NotifyState::Stopping]);
}

/// Runs on the engine's thread, so an engine that hangs starves the watchdog.
pub(super) async fn feed_watchdog() {
    let Some(limit) = sd_notify::watchdog_enabled().filter(|limit| !limit.is_zero()) else {
        return;
    };
    loop {
        tell(&[NotifyState::Watchdog]);
        tokio::time::sleep(limit / 3).await;
    }
}

fn tell(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot notify systemd: {error}");
    }
}
