//! Lists, pins and purges titles for the admin port.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::rc::Rc;

use hyper::StatusCode;

use crate::admin::api::{self, Refusal, TitleState};
use crate::cache::{Cache, Freshness, Scope, Span, Title, TitleKey};
use crate::config::{Size, Url};
use crate::daemon::cluster::Cluster;
use crate::daemon::origins;
use crate::daemon::preload::Preloads;
use crate::daemon::state::{CurrentConfig, Loading, SharedEngine};
use crate::engine::Engine;
use crate::upstream::rtsp::key_with_metadata;
use crate::wire::Micros;

/// Returns one page of the titles in the cache.
pub(super) async fn list(engine: &SharedEngine, selection: api::Selection) -> Vec<api::Title> {
    let keys = page(&engine.borrow().cache, &selection);
    let mut titles = Vec::new();
    for key in keys {
        titles.extend(describe(&engine.borrow().cache, &key));
        // A long title has thousands of segments, and packets are due meanwhile.
        tokio::task::yield_now().await;
    }
    titles
}

fn page(cache: &Cache, selection: &api::Selection) -> Vec<TitleKey> {
    let search = selection.search.to_lowercase();
    let is_found = |title: &&Title| title.identity.name.to_lowercase().contains(&search);
    let mut titles: Vec<_> = cache.index().titles().filter(is_found).collect();
    if !selection.recent_first {
        titles.sort_unstable_by_key(|title| (&title.identity.name, title.generation()));
    }
    let page = titles.into_iter().skip(selection.offset).take(selection.limit);
    page.map(|title| title.identity.key).collect()
}

/// Pins a title as far as it is cached, or unpins it.
pub(super) async fn pin(engine: &SharedEngine, request: api::Pin) -> Result<api::Title, Refusal> {
    let refuse = |why: String| Refusal::new(StatusCode::CONFLICT, why);
    let title = engine.with(|Engine { cache, .. }| {
        let id = u64::from_str_radix(&request.id, 16).ok();
        let title = cache.index().titles().find(|title| Some(title.generation()) == id);
        let title = title.ok_or(Refusal::new(StatusCode::NOT_FOUND, "no title has this id"))?;
        if request.pinned && !matches!(title.freshness(), Freshness::Checked(_)) {
            return Err(refuse(
                "only a title that is known to be a recording can be pinned".into(),
            ));
        }
        let (key, coverage) = (title.identity.key, cache.index().coverage(title));
        let end = coverage.spans.iter().map(|span| span.to).max().unwrap_or_default();
        let until = if coverage.complete { Micros::FOREVER } else { end };
        if cache.pin_title(&key, request.pinned.then_some(until)).is_err() {
            let allowance = Size(cache.pin_allowance());
            return Err(refuse(format!("pinned titles may take {allowance} in all")));
        }
        cache.save_pin(&key);
        Ok(describe(cache, &key).expect("the title has just been found"))
    })?;
    if !engine.commit().await {
        let why = "the disk has failed, so a restart may undo this";
        return Err(Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, why));
    }
    Ok(title)
}

/// Purges titles here and at the siblings.
pub(super) struct Purger {
    pub engine: SharedEngine,
    pub config: CurrentConfig,
    pub loading: Loading,
    pub preloads: Preloads,
    pub cluster: Option<Rc<Cluster>>,
}

impl Purger {
    /// Purges nothing unless everything that is named is there. In a cluster any URL counts as
    /// being there, because a box that is away may have it.
    pub async fn purge(&self, request: api::Purge) -> Result<api::Purged, Refusal> {
        if request.all != request.titles.is_empty() {
            return Err(Refusal::new(StatusCode::BAD_REQUEST, "give either `titles` or `all`"));
        }
        if !self.loading.is_finished() {
            let why = "the cache is still being read from disk; try again in a moment";
            return Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, why));
        }
        let keys =
            if request.all { self.all_keys() } else { self.find_all(&request.titles).await? };
        let mut purged = log_and_count(&self.engine.borrow(), &keys);
        let scopes = if request.all {
            vec![Scope::All]
        } else {
            keys.into_iter().map(Scope::Title).collect()
        };
        for &scope in &scopes {
            self.preloads.cancel_all(scope);
            self.engine.with(|engine| engine.cache.purge(scope));
        }
        if let Some(cluster) = &self.cluster {
            purged.siblings_told = Some(cluster.tell_of_purges(scopes).await);
        }
        Ok(purged)
    }

    /// Returns every title that this box or a sibling has.
    fn all_keys(&self) -> HashSet<TitleKey> {
        let engine = self.engine.borrow();
        let own = engine.cache.index().titles().map(|title| title.identity.key);
        own.chain(engine.directory.keys()).collect()
    }

    async fn find_all(&self, names: &[String]) -> Result<HashSet<TitleKey>, Refusal> {
        let mut keys = HashSet::new();
        for (index, name) in names.iter().enumerate() {
            // Each name costs a pass over all titles, and packets are due meanwhile.
            tokio::task::yield_now().await;
            let found = self.find(name).await;
            if found.is_empty() {
                // The name is not repeated as it was given, because it may hold a password.
                let shown = match Url::parse(name) {
                    Ok(url) => url.to_string(),
                    Err(_) => format!("title {} of those given", index + 1),
                };
                let why = format!("{shown} is not in the cache, so nothing was purged");
                return Err(Refusal::new(StatusCode::NOT_FOUND, why));
            }
            keys.extend(found);
        }
        Ok(keys)
    }

    /// Finds titles by id, by the name that is shown, or by a URL that a viewer would ask for.
    async fn find(&self, name: &str) -> Vec<TitleKey> {
        let id = u64::from_str_radix(name, 16).ok();
        let is_named =
            |title: &Title| title.identity.name == name || Some(title.generation()) == id;
        let mut found = Vec::new();
        for title in self.engine.borrow().cache.index().titles() {
            if is_named(title) {
                found.push(title.identity.key);
            }
        }
        // A name that is shown with its query hidden is not the URL of anything at a sibling.
        let may_be_at_sibling = self.cluster.is_some() && !name.ends_with("...");
        for key in self.keys_for_url(name).await {
            if may_be_at_sibling || self.engine.borrow().cache.find(&key).is_some() {
                found.push(key);
            }
        }
        found
    }

    /// Returns every key under which a viewer's request for this URL could have been cached.
    async fn keys_for_url(&self, text: &str) -> Vec<TitleKey> {
        let Ok(url) = Url::parse(text) else {
            return match dsmcc_server(text) {
                Some(server) => vec![TitleKey::new(server, text)],
                None => Vec::new(),
            };
        };
        let mut keys = Vec::new();
        for server in origins::resolve(&url).await.unwrap_or_default() {
            let key = origins::title_key(&self.config.get(), server, &url);
            keys.extend([key, key.variant("undescribed"), key_with_metadata(key)]);
        }
        keys
    }
}

fn dsmcc_server(url: &str) -> Option<SocketAddr> {
    let (server, _bitstream) = url.strip_prefix("dsmcc://")?.split_once('/')?;
    server.parse().ok()
}

/// Logs the titles that are about to be purged here, and adds up their copies in the whole cluster.
fn log_and_count(engine: &Engine, keys: &HashSet<TitleKey>) -> api::Purged {
    let mut purged = api::Purged { title_count: 0, bytes: 0, siblings_told: None };
    for key in keys {
        let mut sizes = Vec::new();
        if let Some(title) = describe(&engine.cache, key) {
            log::info!("purged bytes={} title={}", title.bytes, title.name);
            sizes.push(title.bytes);
        }
        for (address, replica) in engine.directory.replicas(key) {
            if Some(address) != engine.directory.own {
                sizes.push(replica.bytes);
            }
        }
        if !sizes.is_empty() {
            purged.title_count += 1;
            purged.bytes += sizes.iter().sum::<u64>();
        }
    }
    purged
}

fn describe(cache: &Cache, key: &TitleKey) -> Option<api::Title> {
    let title = cache.find(key)?;
    let coverage = cache.index().coverage(title);
    let last = coverage.spans.iter().map(|span| span.to).max().unwrap_or_default();
    let duration = title.identity.duration.or(coverage.complete.then_some(last));
    let span = |Span { from, to, tier }| api::Span {
        from_seconds: from.as_secs_f64(),
        to_seconds: to.as_secs_f64(),
        tier: tier.to_string(),
    };
    Some(api::Title {
        // The id is the same as in the name of the title's folder.
        id: format!("{:016x}", title.generation()),
        name: title.identity.name.clone(),
        state: match title.freshness() {
            Freshness::Live => TitleState::Live,
            Freshness::Provisional => TitleState::Unconfirmed,
            _ if coverage.complete => TitleState::Complete,
            _ => TitleState::Partial,
        },
        duration_seconds: duration.map(Micros::as_secs_f64),
        bytes: coverage.bytes,
        ram_bytes: coverage.tiers.ram,
        disk_bytes: coverage.tiers.disk,
        pinned_seconds: title
            .pinned_until()
            .map(|until| until.min(duration.unwrap_or(last)).as_secs_f64()),
        viewer_count: title.reader_count(),
        spans: coverage.spans.into_iter().map(span).collect(),
    })
}
