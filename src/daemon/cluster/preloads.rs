//! A preload is done by the box that should keep the title.

use std::net::SocketAddr;
use std::time::Instant;

use serde::Serialize;

use super::Cluster;
use crate::admin::api::{NewPreload, Preload};
use crate::config::Url;
use crate::daemon::origins;
use crate::daemon::preload::Siblings;
use crate::upstream::peer::Route;
use crate::wire::rtsp::url;

impl Siblings for Cluster {
    async fn delegate(&self, url: &Url, order: &NewPreload) -> Option<(SocketAddr, Preload)> {
        let (config, server) =
            (self.local.config.get(), *origins::resolve(url).await.ok()?.first()?);
        let key = origins::named_policy(&config, server).key(server, url.reveal());
        let (home, serve) = self.local.engine.with(|engine| {
            let (directory, home) = (&engine.directory, *engine.directory.homes(&key).first()?);
            let sibling = directory.sibling(home).filter(|it| it.is_reachable(Instant::now()))?;
            (directory.own != Some(home)).then_some((home, sibling.member.serve))
        })?;
        let url = match origins::is_own(&config, server) {
            true => format!("rtsp://{}{}", serve?, url::path(url.reveal())),
            false => url.reveal().into(),
        };
        Some((
            home,
            self.ask_of_preload(home, Route::Preload, &NewPreload { url, ..*order }).await?,
        ))
    }

    async fn follow_preload(&self, home: SocketAddr, id: u64, cancel: bool) -> Option<Preload> {
        self.ask_of_preload(home, if cancel { Route::Cancel } else { Route::Progress }, &id).await
    }
}

impl Cluster {
    async fn ask_of_preload(
        &self,
        home: SocketAddr,
        route: Route,
        question: &impl Serialize,
    ) -> Option<Preload> {
        let answer = self.client.ask(home, route, question).await;
        serde_json::from_slice(&answer.map_err(|error| self.shun(home, &error)).ok()??).ok()
    }
}
