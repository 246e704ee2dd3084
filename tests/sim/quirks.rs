//! What real servers get wrong is either cached all the same or relayed unchanged.

use std::fs::read_dir;
use std::path::PathBuf;
use std::process::Command;

use millpond::metrics::Bypass;
use millpond::metrics::PlayResult::{Hit, Miss, Partial};
use millpond::wire::rtsp::Message;
use millpond::wire::sdp::Sdp;

use crate::world::*;

type Misspellings = &'static [(&'static str, &'static str)];

fn world(behaviour: Behaviour) -> World {
    let mut world = World::new(Recipe::seconds(20).film());
    world.behaviour = behaviour;
    world
}

fn misspelling(misspellings: Misspellings) -> Behaviour {
    Behaviour { misspellings, ..Behaviour::default() }
}

#[track_caller]
fn assert_is_cached_in(mut world: World, via: Via) {
    let miss = world.watch(via, START, Some(secs(12.0)));
    assert!(
        miss.result == Some(Miss) && world.was_relayed_unchanged(miss.id),
        "{:?}",
        world.behaviour
    );
    world.watch_all(via).assert_was(Partial, 11.0);
    let hit = world.watch_all(via);
    hit.assert_was(Hit, 0.3);
    if world.behaviour.no_rtp_info {
        return assert_eq!(hit.recording.reply.unwrap().header("RTP-Info"), None);
    }
    for (info, heard) in hit.recording.rtp_info().iter().zip(&hit.recording.tracks) {
        let first = &heard.packets[0];
        assert_eq!((info.seq, info.rtptime), (Some(first.seq), Some(first.ticks)));
    }
}

#[track_caller]
fn assert_is_cached(behaviour: Behaviour) {
    for via in BOTH {
        assert_is_cached_in(world(behaviour.clone()), via);
    }
}

#[track_caller]
fn assert_is_relayed(behaviour: Behaviour, via: Via, reason: Bypass) {
    let mut world = world(behaviour);
    for plays in 1..=2 {
        let visit = world.watch_all(via);
        assert!(world.was_relayed_unchanged(visit.id) && visit.cost > 19.9);
        assert_eq!(world.bypassed(reason), plays);
    }
}

#[test]
fn sloppy_status_lines_numbers_and_line_ends() {
    assert_is_cached(misspelling(&[("200 OK", "200")]));
    assert_is_cached(misspelling(&[("CSeq: 2\r", "CSeq: 2 \r"), ("CSeq: 1\r", "Cseq: 0\r")]));
    assert_is_cached(misspelling(&[("CSeq", "X-Number")]));
    assert_is_cached(misspelling(&[("\r\n", "\n")]));
    assert_is_cached(misspelling(&[(";timeout", "; timeout")]));
}

#[test]
fn what_a_transport_says_of_ssrc_and_source_is_only_a_hint() {
    assert_is_cached(misspelling(&[("unicast", "unicast;ssrc=3735928559")]));
    assert_is_cached(misspelling(&[("unicast", "unicast;ssrc=0xDEADBEEF")]));
    assert_is_cached(misspelling(&[("unicast", "unicast;source=127.0.0.1")]));
    assert_is_cached(misspelling(&[("5000-5001", "5000/5001")]));
}

#[test]
fn the_replys_transport_counts_and_the_requests_fills_in() {
    assert_is_cached(Behaviour { channel_shift: 10, ..Behaviour::default() });
    assert_is_cached(misspelling(&[(";interleaved", ";x"), (";client_port", ";y")]));
    let multicast = misspelling(&[(";unicast;client_port", ";port")]);
    assert_is_relayed(multicast, Via::Udp, Bypass::Multicast);
}

#[test]
fn a_window_of_dates_that_slides() {
    let windows: [Misspellings; 3] = [
        &[("a=control:*", "a=range:clock=20270108T100000Z-20270108T120000Z\r\na=control:*")],
        &[("a=control:*", "a=range:clock=20270108T100021Z-20270108T120021Z\r\na=control:*")],
        &[("a=control:*", "a=range:clock=20270108T100042Z-20270108T120042Z\r\na=control:*")],
    ];
    let mut world = world(Behaviour::default());
    let results = windows.map(|window| {
        world.behaviour.misspellings = window;
        world.watch_all(Via::Udp).result
    });
    assert_eq!(results, [Some(Miss), Some(Hit), Some(Hit)]);
}

#[test]
fn a_back_channel_costs_the_saving_only_if_it_is_set_up() {
    let requiring = |behaviour| {
        let mut world = world(behaviour);
        world.header = |_| Some(("Require", "www.onvif.org/ver20/backchannel".into()));
        world
    };
    assert_is_cached_in(requiring(Behaviour::default()), Via::Udp);

    let sound_is_send_only = misspelling(&[("a=control:track1", "a=sendonly\r\na=control:track1")]);
    assert_is_cached(sound_is_send_only.clone());
    let mut world = requiring(sound_is_send_only);
    let visit = world.watch_all(Via::Udp);
    assert!(world.was_relayed_unchanged(visit.id));
    assert_eq!(world.bypassed(Bypass::Record), 1);
}

#[test]
fn media_from_another_address() {
    let mut world = world(Behaviour::default());
    world.wan.media_host = Some([192, 0, 2, 99].into());
    assert_is_cached_in(world, Via::Udp);
}

#[test]
fn a_session_that_is_issued_at_options_is_asked_for_again() {
    let mut world = World::new(Recipe::seconds(120).film());
    world.behaviour = Behaviour { greets: true, refuses_pause: true, ..Behaviour::default() };
    // The second shows that the origin seeks, so the third's session is torn down and set up again.
    for seconds in [60.0, 5.0] {
        world.watch(Via::Udp, START, Some(secs(seconds)));
    }
    let visit = world.watch_all(Via::Udp);
    let described =
        world.requests(visit.id).iter().filter(|request| request.method() == Some("DESCRIBE"));
    assert_eq!((visit.result, described.count()), (Some(Partial), 2));
}

#[test]
fn a_content_base_that_is_of_no_use() {
    assert_is_cached(misspelling(&[("Content-Base: rtsp://", "Content-Base: ")]));
    assert_is_cached(misspelling(&[("Content-Base: rtsp://origin", "Content-Base: rtsp://[")]));
    assert_is_cached(misspelling(&[("Content-Base", "X-Base")]));
}

fn announcing_zero(first_seq: u16) -> Behaviour {
    Behaviour { first_seq: Some(first_seq), ..misspelling(&[(";seq=", ";seq=0;x=")]) }
}

#[test]
fn a_false_number_just_before_the_true_one_cannot_be_told_from_loss() {
    let mut world = world(announcing_zero(100));
    let miss = world.watch_all(Via::Udp);
    assert!(world.was_relayed_unchanged(miss.id));
    assert_ne!(world.watch_all(Via::Tcp).result, Some(Hit));
    world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
}

#[test]
fn rtp_info_that_is_missing_or_false() {
    assert_is_cached(Behaviour { no_rtp_info: true, ..Behaviour::default() });
    assert_is_cached(misspelling(&[(",url", ";,url")]));
    assert_is_cached(misspelling(&[(";seq=", ";seq=99999")]));
    assert_is_cached(announcing_zero(43_915));
    assert_is_cached(misspelling(&[(";rtptime=", ";rtptime=-")]));
    assert_is_cached(misspelling(&[(";rtptime=", ";rtptime=4000000000;x=")]));
}

#[test]
fn ranges_that_cannot_be_read() {
    assert_is_cached(misspelling(&[("Range: npt=", "Range: ")]));

    let mut world = world(Behaviour::default());
    world.watch_all(Via::Udp);
    for (count, range) in (1..).zip(["0.000-", "npt=0Z-"]) {
        let id = world.set_up(Via::Udp);
        world.play_with(id, Message::request("PLAY", &format!("{URL}/")).with("Range", range));
        assert_eq!(world.requests(id).last().unwrap().header("Range"), Some(range));
        assert!(world.was_relayed_unchanged(id) && world.bypassed(Bypass::UnknownRange) == count);
    }
}

#[test]
fn our_own_ranges_have_three_decimals() {
    let mut world = world(Behaviour::default());
    world.watch(Via::Udp, START, Some(secs(12.0)));
    let id = world.confirm().watch_all(Via::Udp).id;
    let range = world.requests(id).iter().find_map(|request| request.header("Range")).unwrap();
    assert!(matches!(range.as_bytes(), [b'n', b'p', b't', b'=', b'1', _, b'.', _, _, _, b'-']));
}

#[test]
fn descriptions_with_odd_lines_or_few() {
    const ODD: &str = "v=0\r\na=range:clock=20260101T000000Z-\r\na=range:clock=x\r\na=\r\n\r\n";
    assert_is_cached(misspelling(&[("v=0\r\n", ODD)]));
    assert_is_cached(misspelling(&[("a=control:*\r\n", ""), ("\no=", "\n")]));
}

#[test]
fn keep_alives_and_their_challenges_are_relayed_during_a_hit() {
    const CHALLENGES: &str = "401 Unauthorized\r\nWWW-Authenticate: B\r\nWWW-Authenticate: A";
    let mut world = world(misspelling(&[("401 Unauthorized", CHALLENGES)]));
    world.watch_all(Via::Udp);
    let id = world.confirm().set_up(Via::Udp);
    world.play(id, START);
    world.run(secs(5.0));

    world.behaviour.credentials = Some(|_| Some("a new nonce".into()));
    for method in ["GET_PARAMETER", "OPTIONS"] {
        let reply = world.request(id, Message::request(method, URL)).unwrap();
        assert_eq!(reply.headers("WWW-Authenticate").collect::<Vec<_>>(), ["B", "A"]);
        assert_eq!(world.requests(id).last().unwrap().method(), Some(method));
    }
    world.play_to_end(id);
    world.leave(id).assert_plays(&world.title, START);
    assert!(world.cost(id) < 0.3);
}

#[test]
fn media_before_the_reply_and_junk_between_frames() {
    assert_is_cached(Behaviour { sends_before_it_answers: true, ..Behaviour::default() });
    assert_is_cached(Behaviour { junk: b"\r\n", ..Behaviour::default() });
    let junk = Behaviour { junk: b"\0\x01\x02", ..Behaviour::default() };
    assert_is_relayed(junk, Via::Tcp, Bypass::NotRtsp);
}

#[test]
fn media_before_the_reply_to_a_seek_is_not_taken_for_a_pause_that_has_failed() {
    let mut world = World::new(Recipe::seconds(60).film());
    world.behaviour.sends_before_it_answers = true;
    world.watch(Via::Tcp, START, Some(secs(10.0)));
    world.watch(Via::Tcp, START, Some(secs(12.0)));
    let id = world.set_up(Via::Tcp);
    world.play(id, START);
    world.run(secs(2.0));
    assert!(!world.origin_is_playing(id));
    world.play(id, secs(50.0));
    world.run(secs(1.0));
    assert!(world.origin_is_playing(id));
    assert!(world.requests(id).iter().all(|request| request.method() != Some("TEARDOWN")));
}

#[test]
fn a_redirect_is_relayed_and_the_new_url_is_a_title_of_its_own() {
    let mut world = world(Behaviour::default());
    world.watch_all(Via::Udp);
    let id = world.connect();
    let moved = "rtsp://origin:1554/clip;signed";
    world.behaviour.canned_reply =
        Some(format!("RTSP/1.0 302 Moved\r\nLocation: {moved}\r\n\r\n").into());
    world.request(id, Message::request("DESCRIBE", URL));
    world.behaviour.canned_reply = None;

    world.request(id, Message::request("DESCRIBE", moved));
    for track in 0..2 {
        world.set_up_track(id, Via::Udp, moved, track);
    }
    world.play_with(id, Message::request("PLAY", &format!("{moved}/")));
    world.play_to_end(id);
    assert!(world.was_relayed_unchanged(id) && world.cost(id) > 19.9);
    world.confirm().watch_all(Via::Udp).assert_was(Hit, 0.3);
}

/// Replies of real devices, which the retina project collected (MIT or Apache-2.0) and publishes
/// with its crate. Cargo downloads that once.
fn replies_of_real_devices() -> Vec<PathBuf> {
    const VERSION: &str = "0.4.21";
    let home = std::env::var_os("CARGO_HOME").map(PathBuf::from);
    let sources =
        home.or(std::env::home_dir().map(|home| home.join(".cargo"))).unwrap().join("registry/src");
    let find = || {
        let folder = format!("retina-{VERSION}/src/client/testdata");
        let mut registries = read_dir(&sources).ok()?.flatten();
        registries.find_map(|registry| read_dir(registry.path().join(&folder)).ok())
    };
    let download = || {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["info", &format!("retina@{VERSION}")]).current_dir(std::env::temp_dir());
        let done = cargo.output().unwrap();
        assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
        find().unwrap()
    };
    find().unwrap_or_else(download).map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn the_replies_of_real_devices_are_understood_and_relayed_unchanged() {
    let files = replies_of_real_devices();
    assert_eq!(files.len(), 46);

    for path in files {
        let name = path.to_string_lossy();
        let mut bytes = std::fs::read(&path).unwrap();
        if !bytes.starts_with(b"RTSP/") {
            bytes = Message::reply(200, "OK").with_body(&bytes).as_bytes().into();
        }
        // Whichever request it really answered, it must do no harm as the answer to any.
        let mut world = world(Behaviour { canned_reply: Some(bytes), ..Behaviour::default() });
        let id = world.set_up(Via::Tcp);
        let reply = world.play(id, START).unwrap();
        world.run(secs(120.0));
        assert!(world.was_relayed_unchanged(id), "{name}");
        assert_eq!(world.bypassed(Bypass::NotRtsp), 0, "{name}");

        let tracks = reply.body().windows(3).filter(|start| start == b"\nm=").count();
        assert_eq!(Sdp::parse(reply.body()).tracks.len(), tracks, "{name}");
    }
}
