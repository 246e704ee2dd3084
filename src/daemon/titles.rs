//! Listing and purging titles for the admin port.

use std::collections::HashSet;

use hyper::StatusCode;

use super::hub::Hub;
use super::origins;
use crate::admin::api::{self, MAX_LISTED, Refusal, TitleState};
use crate::cache::{Cache, Freshness, Scope, Span, Title, TitleKey};
use crate::config::Url;
use crate::wire::Micros;

pub(super) async fn list(hub: &Hub, selection: api::Selection) -> Vec<api::Title> {
    let keys: Vec<_> = hub.with_engine(|engine| {
        let mut titles: Vec<_> = engine.cache.titles().collect();
        if !selection.recent_first {
            titles.sort_unstable_by_key(|title| (&title.identity.name, title.generation()));
        }
        let page = titles.into_iter().skip(selection.offset).take(MAX_LISTED);
        page.map(|title| title.identity.key).collect()
    });
    let mut titles = Vec::new();
    for key in keys {
        titles.extend(hub.with_engine(|engine| describe(&engine.cache, &key)));
        // A long title has thousands of segments, and packets are due meanwhile.
        tokio::task::yield_now().await;
    }
    titles
}

/// Purges nothing unless everything that is named is there. In a cluster, a box that is away may
/// have any URL.
pub(super) async fn purge(hub: &Hub, order: api::Purge) -> Result<api::Purged, Refusal> {
    if order.all != order.titles.is_empty() {
        return Err(Refusal::new(StatusCode::BAD_REQUEST, "give either `titles` or `all`"));
    } else if hub.loading.get() {
        let why = "the cache is still being read from disk; try again in a moment";
        return Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, why));
    }
    let mut keys: HashSet<_> = matching(hub, |_| order.all).into_iter().collect();
    hub.with_engine(|engine| keys.extend(engine.directory.keys().filter(|_| order.all)));
    for (index, wanted) in order.titles.iter().enumerate() {
        let found = find(hub, wanted).await;
        if found.is_empty() {
            let shown = Url::parse(wanted).map(|url| url.to_string());
            let shown = shown.unwrap_or_else(|_| format!("title {} of those given", index + 1));
            let why = format!("{shown} is not in the cache, so nothing was purged");
            return Err(Refusal::new(StatusCode::NOT_FOUND, why));
        }
        keys.extend(found);
    }
    let mut purged = api::Purged { title_count: 0, bytes: 0, siblings_told: None };
    for key in &keys {
        hub.with_engine(|engine| {
            let (ours, directory) = (describe(&engine.cache, key), &engine.directory);
            ours.iter().for_each(|it| log::info!("purged bytes={} title={}", it.bytes, it.name));
            let theirs =
                directory.stocks(key).filter(|&(address, _)| Some(address) != directory.own);
            let sizes: Vec<_> =
                theirs.map(|(_, it)| it.bytes).chain(ours.map(|it| it.bytes)).collect();
            purged.title_count += usize::from(!sizes.is_empty());
            purged.bytes += sizes.into_iter().sum::<u64>();
        });
    }
    let scopes =
        if order.all { vec![Scope::All] } else { keys.into_iter().map(Scope::Title).collect() };
    for &scope in &scopes {
        hub.preloads.cancel_all(scope);
        hub.with_engine(|engine| engine.cache.purge(scope));
    }
    if let Some(cluster) = hub.cluster() {
        purged.siblings_told = Some(cluster.tell_of_purges(scopes).await);
    }
    Ok(purged)
}

/// By id, by the name that is shown, or by a URL that a viewer would ask for.
async fn find(hub: &Hub, wanted: &str) -> Vec<TitleKey> {
    tokio::task::yield_now().await;
    let generation = u64::from_str_radix(wanted, 16).ok();
    let named = matching(hub, |title| {
        title.identity.name == wanted || Some(title.generation()) == generation
    });
    let keys = keys_for(hub, wanted).await;
    let is_there = |key: &TitleKey| hub.with_engine(|engine| engine.cache.find(key).is_some());
    // A name that is shown hides its query, and is not the URL.
    let may_be_away = hub.cluster().is_some() && !wanted.ends_with("...");
    named.into_iter().chain(keys.into_iter().filter(|key| may_be_away || is_there(key))).collect()
}

async fn keys_for(hub: &Hub, wanted: &str) -> Vec<TitleKey> {
    let dsmcc =
        wanted.strip_prefix("dsmcc://").and_then(|rest| rest.split_once('/')?.0.parse().ok());
    let Ok(url) = Url::parse(wanted) else {
        return dsmcc.map(|server| TitleKey::new(server, wanted)).into_iter().collect();
    };
    let servers = origins::resolve(&url).await.unwrap_or_default();
    let key = |server| origins::named_policy(&hub.config(), server).key(server, url.reveal());
    servers.into_iter().map(key).flat_map(|key| [key, key.variant("undescribed")]).collect()
}

fn matching(hub: &Hub, is_wanted: impl Fn(&Title) -> bool) -> Vec<TitleKey> {
    hub.with_engine(|engine| {
        let wanted = engine.cache.titles().filter(|title| is_wanted(title));
        wanted.map(|title| title.identity.key).collect()
    })
}

fn describe(cache: &Cache, key: &TitleKey) -> Option<api::Title> {
    let title = cache.find(key)?;
    let holding = cache.holding(title);
    let last = holding.spans.iter().map(|span| span.to).max().unwrap_or_default();
    let duration = title.identity.duration.or(holding.complete.then_some(last));
    let span = |Span { from, to, tier }| api::Span {
        from_seconds: from.as_secs_f64(),
        to_seconds: to.as_secs_f64(),
        tier: tier.to_string(),
    };
    Some(api::Title {
        // As in the name of the title's folder.
        id: format!("{:016x}", title.generation()),
        name: title.identity.name.clone(),
        state: match title.freshness() {
            Freshness::Live => TitleState::Live,
            Freshness::Provisional => TitleState::Unconfirmed,
            _ if holding.complete => TitleState::Complete,
            _ => TitleState::Partial,
        },
        duration_seconds: duration.map(Micros::as_secs_f64),
        bytes: holding.bytes,
        ram_bytes: holding.tiers.ram,
        disk_bytes: holding.tiers.disk,
        pinned_seconds: title
            .kept_until()
            .map(|until| until.min(duration.unwrap_or(last)).as_secs_f64()),
        viewer_count: title.reader_count(),
        spans: holding.spans.into_iter().map(span).collect(),
    })
}
