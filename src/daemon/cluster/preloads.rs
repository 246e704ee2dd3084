//! A preload is done by the box that should keep the title.

use std::net::SocketAddr;

use serde::Serialize;

use super::Cluster;
use crate::admin::api::{NewPreload, Preload};
use crate::clock::Instant;
use crate::config::Url;
use crate::daemon::origins;
use crate::daemon::preload::Siblings;
use crate::upstream::peer::{self, Route};
use crate::wire::rtsp::url;

impl Siblings for Cluster {
    async fn delegate(&self, url: &Url, order: &NewPreload) -> Option<(SocketAddr, Preload)> {
        let config = self.local.config.get();
        let server = *origins::resolve(url).await.ok()?.first()?;
        let key = origins::title_key(&config, server, url);
        let (home, home_serves_at) = {
            let directory = &self.local.engine.borrow().directory;
            let home = *directory.homes(&key).first()?;
            let sibling = directory.sibling(home)?;
            if directory.own == Some(home) || !sibling.is_reachable(Instant::now()) {
                return None;
            }
            (home, sibling.member.serve)
        };
        // A title that this box serves itself has another address at the sibling.
        let url = if origins::is_own(&config, server) {
            format!("rtsp://{}{}", home_serves_at?, url::path(url.reveal()))
        } else {
            url.reveal().into()
        };
        let preload = ask(self, home, Route::Preload, &NewPreload { url, ..*order }).await?;
        log::debug!("sibling {home} has taken a preload, since it should keep the title");
        Some((home, preload))
    }

    async fn follow_preload(&self, home: SocketAddr, id: u64, cancel: bool) -> Option<Preload> {
        ask(self, home, if cancel { Route::Cancel } else { Route::Progress }, &id).await
    }
}

async fn ask(
    cluster: &Cluster,
    home: SocketAddr,
    route: Route,
    request: &impl Serialize,
) -> Option<Preload> {
    match cluster.client.ask(home, route, serde_json::to_vec(request).ok()?).await {
        Ok(body) => serde_json::from_slice(&body?).ok(),
        Err(error) => {
            let now = Instant::now();
            cluster.local.engine.with(|engine| peer::note_failure(engine, now, home, &error));
            None
        }
    }
}
