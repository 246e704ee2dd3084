//! Follows the server's answers to the viewer's own commands.

use super::feed::Feed;
use super::playback::{Admission, End, Mode, Play};
use crate::upstream::dsmcc::Context;
use crate::wire::dsmcc::{Ack, Command};

/// Takes an acknowledgement that passes to the viewer, and the command that was waiting for one.
pub(super) fn follow(cx: &mut Context<'_>, feed: &mut Feed, command: Option<Command>, ack: Ack) {
    let recorder = &feed.server.recorder;
    let has_moved = recorder.media_position().is_some() && !recorder.is_unmoved(ack);
    feed.server.observe_ack(ack);
    match command {
        Some(command) if ack.accepted => follow_acceptance(cx, feed, command),
        Some(command) => {
            if command == Command::Pause && feed.playback.mode == Mode::Playing {
                feed.server.observe_answer_to_pause(cx, false);
            }
            feed.playback.viewer().cancel_request(cx.engine);
            record_as_before(cx, feed);
        }
        None if !ack.accepted => {}
        None if feed.server.recorder.position().is_some_and(|at| feed.playback.ends_at(at)) => {
            stop(cx, feed);
        }
        None if has_moved && ack.position.is_some() => follow_unknown_move(cx, feed),
        None => {}
    }
}

/// The server has accepted a command that the box put to it for the viewer, so it takes over from
/// the cache. There is no `command` if the box does not know it.
pub(super) fn return_to_server(
    cx: &mut Context<'_>,
    feed: &mut Feed,
    command: Option<Command>,
    ack: Ack,
) {
    feed.server.control.drop_steps();
    feed.sender.relay();
    feed.playback.end = End::NotReached;
    feed.server.observe_ack(ack);
    let was_stopped = feed.playback.mode == Mode::Stopped;
    play_uncached(cx, feed);
    if was_stopped {
        stop(cx, feed);
    }
    match command {
        Some(command) => follow_acceptance(cx, feed, command),
        None => follow_unknown_move(cx, feed),
    }
}

/// A command that the box does not know has moved the server.
fn follow_unknown_move(cx: &mut Context<'_>, feed: &mut Feed) {
    match feed.playback.mode {
        Mode::Stopped => feed.playback.move_to(feed.server.recorder.position()),
        Mode::Playing => play_uncached(cx, feed),
        // The answer to the resume says where the next recording starts.
        Mode::Paused => {}
    }
}

fn follow_acceptance(cx: &mut Context<'_>, feed: &mut Feed, command: Command) {
    feed.playback.admission = match (command, feed.playback.admission) {
        (Command::Play { .. } | Command::Resume, _) => Admission::Granted,
        (_, Admission::InDoubt) => Admission::Unasked,
        (_, admission) => admission,
    };
    if matches!(command, Command::Jump { .. }) {
        feed.server.observe_answer_to_jump(cx, true);
    }
    let position = feed.server.recorder.position();
    let is_planned = feed.playback.planned != Play::Other;
    if !is_planned {
        feed.playback.viewer().cancel_request(cx.engine);
    }
    match (command, feed.playback.mode) {
        (Command::Play { normal_speed: true, direction, span }, _) if direction == feed.forward => {
            // Only the answer says exactly where the span is counted from.
            let until = span.map(|span| position.unwrap_or_default() + span.span());
            if is_planned {
                feed.playback.planned = Play::Plain { until };
                feed.start_from_server(cx);
            } else if !feed.server.recorder.is_recording() {
                feed.record_again(cx, until);
            }
        }
        (Command::Resume, _) if is_planned => feed.start_from_server(cx),
        (Command::Resume, Mode::Playing) if feed.server.recorder.is_recording() => {}
        (Command::Pause, Mode::Playing | Mode::Paused) => {
            feed.server.observe_answer_to_pause(cx, true);
            feed.server.control.note_started();
            feed.stop_viewer(cx, Mode::Paused);
        }
        (Command::Stop | Command::StopRecording, _) => stop(cx, feed),
        _ if command.is_position_query() => record_as_before(cx, feed),
        (Command::Jump { .. }, Mode::Stopped) => feed.playback.move_to(position),
        _ => play_uncached(cx, feed),
    }
}

/// The server goes on as it was, so a play whose recording was stopped for the command is recorded
/// again.
fn record_as_before(cx: &mut Context<'_>, feed: &mut Feed) {
    if let Play::Plain { until } = feed.playback.play
        && feed.playback.mode == Mode::Playing
        && !feed.server.recorder.is_recording()
    {
        feed.server.recorder.count_unrecorded_media();
        feed.record_again(cx, until);
    }
}

/// Steps aside until the server accepts a stop or a plain play.
fn play_uncached(cx: &mut Context<'_>, feed: &mut Feed) {
    feed.playback.plan_uncached_play(cx);
    feed.start_from_server(cx);
}

fn stop(cx: &mut Context<'_>, feed: &mut Feed) {
    feed.server.control.note_stopped();
    feed.stop_viewer(cx, Mode::Stopped);
}
