use super::disk::{
    Address, Done, FileName, FormatError, Job, Place, SegmentHeader, StoredTitle, Summary,
    TitleFile, Write, table,
};
use super::*;
use crate::config::{Layering, Policy};
use crate::wire::Micros;
use crate::wire::rtp::{Flags, Media};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// With its record's header, a segment of this body costs 16 KiB.
const BODY: [u8; 16_000] = [0; 16_000];
const FOUR_SEGMENTS: u64 = 64 << 10;

fn identity(name: &str) -> Identity {
    let key = TitleKey::new(([192, 0, 2, 1], 554).into(), name);
    Identity {
        key,
        name: name.into(),
        fingerprint: 0,
        duration: Some(Micros::secs(100)),
        recorded: true,
    }
}

/// Stores one segment for each of these seconds, as a viewer who watches them would.
fn watch(
    cache: &mut Cache,
    reader: &mut Reader,
    seconds: std::ops::Range<i64>,
    need: Need,
) -> Result<(), NoRoom> {
    for second in seconds {
        let place = Micros::secs(second) + Micros(1);
        cache.move_reader(reader, place, place..=Micros::FOREVER, Micros::ZERO);
        let from = SplicePoint {
            id: SplicePointId::fresh(),
            position: Micros::secs(second),
            ..SplicePoint::START
        };
        let meta = SegmentMeta::empty(0, Kind::Media { random_access: true }, from);
        let hold = cache.begin(reader.title(), meta, need)?;
        let media = Media { flags: Flags::default(), ticks: 0, body: &BODY };
        cache.append(&hold, Record { sent: Micros::ZERO, media }, false, need)?.to.position +=
            Micros::secs(1);
        cache.seal(hold.id());
    }
    Ok(())
}

fn seconds_stored(cache: &Cache, title: TitleId) -> Vec<i64> {
    let start = |id| cache.segment(id).unwrap().meta.from.position;
    cache.title(title).segments().map(|id| start(id).0 / 1_000_000).collect()
}

fn lru(tiers: Tiers) -> Cache {
    let mut cache = Cache::new(tiers);
    cache.set_policy(Policy::Lru, Layering::Oioo, false);
    cache
}

fn ram_only() -> Cache {
    lru(Tiers { ram: FOUR_SEGMENTS, disk: 0 })
}

#[test]
fn the_least_recently_used_title_loses_its_tail() {
    let mut cache = ram_only();
    let mut old = cache.join(&identity("old"), Micros::ZERO);
    let title = old.title();
    watch(&mut cache, &mut old, 0..4, Need::Optional).unwrap();
    cache.leave(old);

    let mut new = cache.join(&identity("new"), Micros::ZERO);
    watch(&mut cache, &mut new, 0..2, Need::Optional).unwrap();
    assert_eq!(seconds_stored(&cache, title), [0, 1]);
    watch(&mut cache, &mut new, 2..9, Need::Optional).unwrap();
    assert_eq!(seconds_stored(&cache, new.title()), [0, 1, 2, 8]);
    assert_eq!((cache.index().title_count(), cache.used().ram), (1, FOUR_SEGMENTS));
}

#[test]
fn what_a_viewer_awaits_goes_only_for_a_vital_need_and_what_is_held_never() {
    let mut cache = ram_only();
    let [mut first, follower] = [0, 1].map(|_| cache.join(&identity("a"), Micros::ZERO));
    watch(&mut cache, &mut first, 0..4, Need::Optional).unwrap();
    assert_eq!(watch(&mut cache, &mut first, 4..5, Need::Optional), Err(NoRoom));
    watch(&mut cache, &mut first, 4..5, Need::Vital).unwrap();
    assert_eq!(seconds_stored(&cache, follower.title()), [0, 1, 2, 4]);

    let ids: Vec<_> =
        cache.title(first.title()).starting_in(Micros::ZERO, Micros::FOREVER).collect();
    let _holds: Vec<_> = ids.into_iter().map(|id| cache.hold(id)).collect();
    assert_eq!(watch(&mut cache, &mut first, 5..6, Need::Vital), Err(NoRoom));
}

#[test]
fn a_segment_that_is_being_written_stays_within_the_budget_until_the_disk_lets_go() {
    let mut cache = lru(Tiers { ram: FOUR_SEGMENTS, disk: 1 << 20 });
    let mut reader = cache.join(&identity("a"), Micros::ZERO);
    watch(&mut cache, &mut reader, 0..1, Need::Optional).unwrap();
    let jobs: Vec<_> = std::iter::from_fn(|| cache.poll_job()).collect();
    let [Job::Write(Write::Title(_)), Job::Write(Write::Segment { id, title, .. })] = jobs[..]
    else {
        panic!("{jobs:?}")
    };

    cache.remove(id);
    assert_eq!(cache.used(), Tiers { ram: 16 << 10, disk: 0 });
    drop(jobs);
    cache.handle_done(Done::Written(id, title, Place::of(Address::Packed(0), &BODY)));
    assert_eq!(cache.used(), Tiers { ram: 0, disk: 0 });
    assert!(matches!(cache.poll_job(), Some(Job::Write(Write::DeleteSegment(_)))));
}

#[test]
fn a_title_that_may_be_live_is_not_written() {
    let mut cache = lru(Tiers { ram: FOUR_SEGMENTS, disk: 1 << 20 });
    let mut reader = cache.join(&Identity { recorded: false, ..identity("a") }, Micros::ZERO);
    watch(&mut cache, &mut reader, 0..9, Need::Optional).unwrap();
    cache.spill_everything();
    assert!(
        std::iter::from_fn(|| cache.poll_job())
            .all(|job| matches!(job, Job::Write(Write::Popularity(_) | Write::Commit)))
    );
}

/// Watches a title and leaves, with a disk that does each write at once.
fn store(cache: &mut Cache, name: &str, seconds: std::ops::Range<i64>) -> TitleId {
    let mut reader = cache.join(&identity(name), Micros::ZERO);
    for second in seconds {
        watch(cache, &mut reader, second..second + 1, Need::Optional).unwrap();
        while let Some(job) = cache.poll_job() {
            if let Job::Write(Write::Segment { id, title, buffer, .. }) = job {
                let place = Place::of(Address::Packed(0), buffer.bytes());
                cache.handle_done(Done::Written(id, title, place));
            }
        }
    }
    let title = reader.title();
    cache.leave(reader);
    title
}

#[test]
fn what_the_operator_pins_outlasts_newer_titles_in_either_tier() {
    for disk in [0, 2 * FOUR_SEGMENTS] {
        let mut cache = lru(Tiers { ram: FOUR_SEGMENTS, disk });
        let pinned = store(&mut cache, "pinned", 0..4);
        cache.pin_title(&identity("pinned").key, Some(Micros::secs(2))).unwrap();
        store(&mut cache, "new", 0..20);
        assert_eq!(seconds_stored(&cache, pinned), [0, 1]);
        assert_eq!(cache.pinned_bytes(), FOUR_SEGMENTS / 2);
        assert_eq!(cache.evictions().disk, if disk > 0 { 2 } else { 0 });
    }
}

#[test]
fn pinning_stays_within_its_allowance_when_asked_for_and_when_the_disk_shrinks() {
    let mut cache = ram_only();
    let key = identity("a").key;
    store(&mut cache, "a", 0..3);
    assert_eq!(cache.pin_title(&key, Some(Micros::FOREVER)), Err(OverAllowance));
    assert_eq!(cache.pinned_bytes(), 0);

    let mut cache = lru(Tiers { ram: FOUR_SEGMENTS, disk: 4 * FOUR_SEGMENTS });
    store(&mut cache, "a", 0..8);
    cache.pin_title(&key, Some(Micros::FOREVER)).unwrap();
    cache.resize_disk(FOUR_SEGMENTS);
    assert_eq!((cache.pinned_bytes(), cache.used().disk), (0, FOUR_SEGMENTS));
}

#[test]
fn segments_go_to_disk_although_ram_has_room_unless_a_sibling_has_them_and_they_are_not_pinned() {
    let mut cache = lru(Tiers { ram: 64 << 20, disk: 1 << 30 });
    store(&mut cache, "ours", 0..4);
    assert_eq!(cache.used().disk, FOUR_SEGMENTS);

    cache.presume_surplus(true);
    store(&mut cache, "a", 0..3);
    assert_eq!(cache.used().disk, FOUR_SEGMENTS);
    cache.pin_title(&identity("a").key, Some(Micros::secs(1))).unwrap();
    assert!(cache.is_pin_unwritten(&identity("a").key));
    let jobs: Vec<_> = std::iter::from_fn(|| cache.poll_job()).collect();
    let [Job::Write(Write::Title(title)), Job::Write(Write::Segment { .. })] = &jobs[..] else {
        panic!("{jobs:?}")
    };
    assert_eq!(title.file.pinned_until, Some(Micros::secs(1)));
}

#[test]
fn coverage_shows_each_stretch_in_its_fastest_tier() {
    use crate::metrics::Tier::{Disk, Ram};
    let mut cache = lru(Tiers { ram: FOUR_SEGMENTS, disk: 1 << 20 });
    store(&mut cache, "a", 0..6);
    let title = store(&mut cache, "a", 9..10);
    let Coverage { spans, complete, .. } = cache.index().coverage(cache.title(title));
    let span = |from, to, tier| Span { from: Micros::secs(from), to: Micros::secs(to), tier };
    assert_eq!(spans, [span(0, 3, Ram), span(3, 6, Disk), span(9, 10, Ram)]);
    assert!(!complete);
}

fn splice_point() -> impl Strategy<Value = SplicePoint> {
    let signature = (any::<u64>(), 0..i64::MAX, prop::option::of(0..i64::MAX));
    any::<(u64, i64, u64, u32)>()
        .prop_flat_map(move |fields| (Just(fields), prop::option::of(signature.clone())))
        .prop_map(|((id, position, timeline, trailing), signature)| SplicePoint {
            id: SplicePointId(id),
            position: Micros(position),
            timeline: Timeline(timeline),
            trailing,
            signature: signature.map(|(hash, reach, period)| Signature {
                hash,
                reach: Micros(reach),
                period: period.map(Micros),
            }),
        })
}

prop_compose! {
    fn header()(
        (from, to) in (splice_point(), splice_point()),
        (track, is_end, flag, ticks, sent, gop) in any::<(u8, bool, bool, u32, i64, i64)>(),
        (units, hash, generation, serial, body) in any::<(u32, u64, u64, u64, Vec<u8>)>(),
    ) -> SegmentHeader {
        let kind = if is_end { Kind::End(Signals { goodbye: flag, notice: track % 2 == 0, hang_up: track % 3 == 0 }) } else { Kind::Media { random_access: flag } };
        let meta = SegmentMeta { track, kind, from, to, ticks, sent: Micros(sent), lead_in: Micros(!sent), digest: Digest { units, hash }, gop: Micros(gop), layers: if flag { Layers::H265(units) } else { Layers::Thinned } };
        SegmentHeader::describing(FileName { generation, serial }, meta, &body)
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_segment_header_reads_back_and_any_damage_shows(header in header(), at in 0..disk::SEGMENT_HEADER_LEN, bit in 0..8u8) {
        let mut bytes = header.encode();
        prop_assert_eq!(bytes.len(), disk::SEGMENT_HEADER_LEN);
        prop_assert_eq!(SegmentHeader::decode(&bytes), Ok(header));
        prop_assert!(SegmentHeader::decode(&bytes[..at]).is_err());
        bytes[at] ^= 1u8 << bit;
        prop_assert!(SegmentHeader::decode(&bytes).is_err());
    }

    #[test]
    fn a_title_file_reads_back_unless_it_is_of_a_later_version(name in ".{0,40}", generation: u64, checked in -Micros::FOREVER.0..=Micros::FOREVER.0, last_used in 0..=1u64 << 62) {
        let file = TitleFile { generation, identity: identity(&name), checked: Micros(checked), last_used, pinned_until: (checked >= 0).then_some(Micros(checked)), notes: name.repeat(2).into() };
        let mut bytes = file.encode();
        for absurd in [TitleFile { last_used: u64::MAX, ..file.clone() }, TitleFile { checked: Micros(i64::MAX), ..file.clone() }] {
            prop_assert_eq!(TitleFile::decode(&absurd.encode()), Err(FormatError::Foreign));
        }
        prop_assert_eq!(TitleFile::decode(&bytes), Ok(file));
        bytes[8] = 200;
        prop_assert_eq!(TitleFile::decode(&bytes), Err(FormatError::Version(200)));
    }

    #[test]
    fn a_table_reads_back_and_damage_costs_only_the_entry_that_it_is_in(
        segments in prop::collection::vec((header(), 0..40usize, any::<u32>()), 1..6),
        (at, bit) in (any::<prop::sample::Index>(), 0..8u8),
    ) {
        let entries: Vec<_> = (0..).zip(&segments).map(|(serial, (header, packets, address))| {
            let mut meta = header.meta;
            for time in [&mut meta.from.position, &mut meta.to.position, &mut meta.sent, &mut meta.lead_in, &mut meta.gop] {
                time.0 >>= 24;
            }
            for signature in [&mut meta.from.signature, &mut meta.to.signature].into_iter().flatten() {
                signature.reach.0 >>= 24;
                signature.period = signature.period.map(|period| Micros(period.0 >> 24));
            }
            let records = [&16_000u16.to_le_bytes()[..], &[0; 10], &BODY].concat().repeat(*packets);
            table::Entry { serial, meta, place: Place::of(Address::Packed((*address).into()), &records) }
        }).collect();
        let mut bytes: Vec<u8> = entries.iter().flat_map(|entry| table::encode_added(7, entry)).collect();
        prop_assert_eq!(&table::replay(7, &bytes).entries, &entries);
        prop_assert_eq!(table::replay(8, &bytes).entries, []);
        prop_assert_eq!(&table::replay(7, &[bytes.clone(), table::encode_removed(7, 0)].concat()).entries, &entries[1..]);

        let file = TitleFile { generation: 7, identity: identity("a"), checked: Micros(1), last_used: 2, pinned_until: Some(Micros(3)), notes: vec![4] };
        let title = StoredTitle { summary: Some(Summary::of(&file, &entries).stored_with(5)), file };
        prop_assert_eq!(StoredTitle::decode(&title.encode()), Ok(title));

        let at = at.index(bytes.len());
        bytes[at] ^= 1 << bit;
        let left = table::replay(7, &bytes).entries;
        prop_assert!(left.len() + 1 == entries.len() && left.iter().all(|entry| entries.contains(entry)));
    }

    #[test]
    fn records_read_back_in_any_pieces(packets in prop::collection::vec(any::<([u8; 2], u32, u32, Vec<Vec<u8>>)>(), 0..5)) {
        let mut buffer = ram::RamTier::new(0).allocate(0, 1 << 20).unwrap();
        let bodies: Vec<_> = packets.iter().map(|(.., pieces)| pieces.concat()).collect();
        let mut expected = Vec::new();
        for ((flags, ticks, sent, pieces), body) in packets.iter().zip(&bodies) {
            let record = |body| Record { sent: Micros((*sent).into()), media: Media { flags: Flags(*flags), ticks: *ticks, body } };
            let at = buffer.bytes().len();
            record(&[]).push(&mut buffer);
            for piece in pieces {
                record::lengthen(&mut buffer, at, piece);
            }
            expected.push(record(body));
        }
        let mut bytes = buffer.bytes();
        prop_assert_eq!(std::iter::from_fn(|| Record::pop(&mut bytes)).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn popularity_reads_back_and_format_1_stays_readable() {
    use super::disk::popularity::{decode, encode};
    let mut cache = lru(Tiers { ram: 1 << 20, disk: 0 });
    for name in ["a", "b", "a", "a"] {
        store(&mut cache, name, 0..3);
    }
    let popularity = cache.store.eviction.popularity();
    let bytes = encode(&popularity);
    assert_eq!(decode(&bytes), Ok(popularity));
    assert_eq!(decode(&bytes[..bytes.len() - 1]), Err(FormatError::Checksum));

    let stored = decode(include_bytes!("../../tests/fixtures/popularity-1")).unwrap();
    let a = stored.titles().find(|(key, _)| **key == identity("a").key.short()).unwrap().1;
    assert_eq!((stored.overall.plays, a.plays, a.seen[1], a.seen[9]), (4, 3, 3, 0));
}

#[test]
fn purges_read_back_and_format_1_stays_readable() {
    use super::disk::purges::{decode, encode};
    let unpublished = [Scope::All, Scope::Title(TitleKey([7; 32]))].into();
    let purges = Purges { epoch: 0x0123_4567_89ab_cdef, applied: 42, unpublished };
    let bytes = encode(&purges);
    assert_eq!(decode(&bytes[..bytes.len() - 1]), Err(FormatError::Checksum));
    assert_eq!(decode(&bytes).as_ref(), Ok(&purges));
    assert_eq!(decode(include_bytes!("../../tests/fixtures/purges-1")), Ok(purges));
}
