//! Each row is a whole run: the events that the driver reports, and the action that must answer each.

use std::time::Duration;

use super::*;
use crate::fault::{Cause, Dial, Reply, ServerError};
use crate::pack::scanner::Prefix;

fn fault(word: &str) -> Option<Fault> {
    let cause: Cause = match word {
        "ok" => return None,
        "cut" => Connection::ReplyCut.into(),
        "reset" => Connection::NoReply.into(),
        "keeper-lost" => Connection::KeeperLost.into(),
        "unreachable" => Dial::Unreachable.into(),
        "unauthorized" => Reply::Unauthorized.into(),
        "busy" => ServerError::Busy.into(),
        "packer-died" => ServerError::PackerDied.into(),
        "denied" => ServerError::Other.into(),
        status => Reply::Status(status.parse().unwrap()).into(),
    };
    Some(Fault::new(cause, word))
}

/// `words` are a fault and then any of `text`, `pack`, `passed`, `untracked`, `lost`, `large`, `progress` and `tags`.
fn event(words: &[&str], last: Action) -> Event {
    let has = |word: &str| words.contains(&word);
    let summary = || {
        let fault = fault(words[0]);
        let is_error_packet =
            fault.as_ref().is_some_and(|fault| matches!(fault.cause(), Cause::Reply(Reply::Said(_))));
        let has_begun = is_error_packet || has("ok") || has("cut") || has("pack");
        Summary {
            fault,
            is_error_packet,
            has_begun,
            has_text: has("text") || has("pack"),
            has_pack: has("pack"),
        }
    };
    match last {
        Action::After(_, action) => event(words, *action),
        Action::Rediscover => Event::Prepared(Conditions { is_resumable: true, ..Conditions::default() }),
        Action::Request(git) => Event::Replied(
            summary(),
            match () {
                _ if has("passed") => Given::Objects(Prefix { promised: 9, objects: 1, end: 99 }),
                _ if has("untracked") => Given::Untracked(has("lost").then(|| Error::new("full disk"))),
                _ => Given::Nothing(git),
            },
        ),
        Action::IndexEarlierRun | Action::IndexCutReply => {
            Event::Indexed(words[0].parse().map_err(|_| Error::new("bad")))
        }
        Action::Probe { .. } => Event::Probed(summary()),
        Action::FollowUp { .. } if has("done") => Event::NothingMissing,
        Action::FollowUp { .. } if has("stuck") => Event::Stuck(Error::new("stuck")),
        Action::FollowUp { .. } => {
            let gain = if has("progress") {
                Gain::Progress
            } else if has("tags") {
                Gain::Tags
            } else {
                Gain::Nothing
            };
            Event::FollowedUp {
                reply: summary(),
                request_size: if has("large") { 9000 } else { 90 },
                gain,
                objects_kept: 1,
            }
        }
        Action::Wait(_) if has("waited") => Event::Waited,
        Action::Wait(fault) => Event::GaveUp { fault, is_exhausted: has("exhausted") },
        Action::AwaitNetwork(_) | Action::Ease { .. } | Action::ChangeStrategy(_) => {
            Event::Helped(has("yes"))
        }
        ended => panic!("an event after {ended:?}"),
    }
}

fn name(action: &Action) -> String {
    let variant = |debug: String| debug.chars().take_while(char::is_ascii_alphabetic).collect::<String>();
    match action {
        Action::After(chore, action) => format!("{}+{}", variant(format!("{chore:?}")), name(action)),
        Action::Ease { smaller_than, less_work } => {
            format!(
                "Ease{}{}",
                if smaller_than.is_some() { "Size" } else { "" },
                if *less_work { "Work" } else { "" }
            )
        }
        Action::Probe { most_wants: Some(most) } => format!("Probe{most}"),
        other => variant(format!("{other:?}")),
    }
}

/// `script` is `ACTION > EVENT > ACTION ...`. `setup` has any of `no-retries`, `no-resume`, `unresumable`, `earlier`,
/// `remembered` and `many-wants`.
#[track_caller]
fn run(setup: &str, script: &str) {
    let has = |word: &str| setup.split(' ').any(|one| one == word);
    let max_retries = if has("no-retries") { 0 } else { 5 };
    let retry =
        RetrySettings { max_retries, retry_after: None, max_wait: Duration::ZERO, resume: !has("no-resume") };
    let mut machine = FetchMachine::new(retry);
    let mut action = machine.step(Event::Prepared(Conditions {
        is_resumable: !has("unresumable"),
        is_final: true,
        size: 500,
        divisible_wants: if has("many-wants") { 200 } else { 2 },
        has_earlier_run: has("earlier"),
        is_remembered: has("remembered"),
    }));
    let mut steps = script.split('>').map(str::trim).enumerate();
    while let Some((number, expected)) = steps.next() {
        assert_eq!(name(&action), expected, "at step {number} of: {script}");
        if let Some((_, words)) = steps.next() {
            action = machine.step(event(&Vec::from_iter(words.split(' ')), action));
        }
    }
}

#[test]
fn gits_request_is_sent_again_only_while_git_has_had_nothing() {
    for (setup, script) in [
        ("", "Request > ok > Deliver"),
        (
            "",
            "Request > 503 > Wait > waited > Request > cut text > Wait > waited > Request > ok pack > Deliver",
        ),
        ("", "Request > 503 > Wait > exhausted > Fail"),
        ("", "Request > 403 > Suspend"),
        ("", "Request > denied > DeliverError"),
        ("", "Request > busy > Wait > exhausted > DeliverError"),
        ("", "Request > cut pack > IndexCutReply > 0 > EmptyPartial+Wait > waited > Request"),
        (
            "",
            "Request > cut pack > IndexCutReply > bad > StartOver+Wait > waited > Request > cut pack > DiscardUnresumable+Wait",
        ),
        ("", "Request > cut pack passed > IndexCutReply > bad > Fail"),
        ("", "Request > cut pack untracked lost > Fail"),
        ("unresumable", "Request > cut pack > DiscardUnresumable+Wait > waited > Request"),
        ("no-resume", "Request > cut untracked > Fail"),
        ("no-resume", "Request > cut pack > DiscardPartial+Wait"),
        ("no-resume", "Request > cut pack passed > DiscardPartial+Fail"),
        ("no-retries", "Request > cut untracked > Fail"),
        ("no-retries", "Request > packer-died untracked > DeliverError"),
        ("no-retries", "Request > keeper-lost untracked > Fail"),
        ("no-retries", "Request > keeper-lost pack passed > IndexCutReply > 1 > CarryOn+FollowUp"),
    ] {
        run(setup, script);
    }
}

#[test]
fn a_skipped_discovery_is_made_once_and_only_where_it_may_be_the_cause() {
    for script in [
        "Request > 404 > Rediscover > . > Request > 404 > Suspend",
        "Request > denied > Rediscover > . > Request > ok > Deliver",
        "Request > 429 > Wait",
        "Request > keeper-lost > Wait",
        "Request > cut pack > IndexCutReply",
    ] {
        run("remembered", script);
    }
}

#[test]
fn an_earlier_run_is_used_only_once_the_server_has_agreed() {
    for script in [
        "0 > EmptyPartial+Request",
        "bad > EmptyPartial+Request",
        "7 > Probe > ok pack > RenewBudget+BeginResume+FollowUp > done > DeliverResumed",
        "7 > Probe > ok pack > RenewBudget+BeginResume+FollowUp > stuck > StartOver+Request > cut pack > DiscardUnresumable+Wait",
        "7 > Probe > ok pack > RenewBudget+BeginResume+FollowUp > 502 > Wait > exhausted > RenewBudget+ChangeStrategy",
        "7 > Probe > 403 > SetPartialAside+Request",
        "7 > Probe > denied > SetPartialAside+Request",
        "7 > Probe > ok text > SetPartialAside+Request",
        "7 > Probe > unauthorized > Suspend",
        "7 > Probe > 503 > Wait > waited > Probe > 503 > Wait > exhausted > Suspend",
        "7 > Probe > 500 > Wait > exhausted > RenewBudget+SetPartialAside+Request",
    ] {
        run("earlier", &format!("IndexEarlierRun > {script}"));
    }
}

#[test]
fn an_overloaded_server_is_asked_for_slices_once() {
    let twice = "504 > Wait > waited > Request > packer-died > Wait > waited";
    run("", &format!("Request > {twice} > Probe > ok pack > RenewBudget+BeginResume+FollowUp"));
    run(
        "",
        &format!(
            "Request > {twice} > Probe > 504 > Wait > exhausted > RenewBudget+Request > {twice} > Request"
        ),
    );
    run("no-resume", &format!("Request > {twice} > Request"));
    run("unresumable", &format!("Request > {twice} > Request"));
}

#[test]
fn a_pack_that_never_starts_is_asked_for_in_slices_once_that_is_no_longer_chance() {
    for fault in ["500", "502", "408", "cut text", "reset"] {
        let fails = format!("{fault} > Wait > waited");
        run("", &format!("Request > {fails} > Request > {fails} > Request > {fails} > Probe"));
    }
    for fault in ["503", "429", "busy", "unreachable"] {
        let fails = format!("{fault} > Wait > waited");
        run("", &format!("Request > {fails} > Request > {fails} > Request > {fails} > Request"));
    }
}

#[test]
fn a_request_with_too_many_wants_is_divided() {
    for (setup, script) in [
        ("many-wants", "Request > 413 > Probe50 > ok pack > RenewBudget+BeginResume+FollowUp"),
        ("many-wants", "Request > 413 > Probe50 > 413 > Probe12 > 413 > Request > 413 > Suspend"),
        ("many-wants earlier", "IndexEarlierRun > 7 > Probe > 408 > RenewBudget+Wait > waited > Probe50"),
        ("many-wants earlier", "IndexEarlierRun > 7 > Probe > 429 > Wait > waited > Probe"),
        ("many-wants no-retries", "Request > 413 > Suspend"),
        ("", "Request > 413 > Suspend"),
    ] {
        run(setup, script);
    }
}

#[test]
fn each_outcome_of_a_follow_up_has_its_next_step() {
    for script in [
        "ok pack progress > RenewBudget+FollowUp > ok text tags > FollowUp > done > DeliverResumed",
        "cut pack progress > CarryOn+FollowUp",
        "cut pack > Wait > exhausted > Suspend",
        "cut text > Wait > waited > FollowUp > cut text > Wait > waited > FollowUp > cut text > EaseWork",
        "stuck > Suspend",
        "ok text > RenewBudget+ChangeStrategy > yes > FollowUp",
        "denied > RenewBudget+ChangeStrategy > no > Suspend",
        "403 > RenewBudget+ChangeStrategy",
        "unauthorized > Suspend",
        "413 large > EaseSize > yes > FollowUp > 413 large > EaseSize > no > RenewBudget+ChangeStrategy",
        "ok pack large > FollowUp > 413 large > RenewBudget+ChangeStrategy",
        "504 > EaseWork > yes > RenewBudget+Wait > waited > FollowUp > packer-died text > EaseWork > no > Wait",
        "502 large > Wait > waited > FollowUp > 502 large > Wait > waited > FollowUp > 502 large > EaseSizeWork",
        "503 large > Wait > waited > FollowUp > 429 large > Wait > waited > FollowUp > 521 large > Wait > exhausted > Suspend",
        "500 > Wait > exhausted > RenewBudget+ChangeStrategy",
        "502 > Wait > exhausted > Suspend",
        "unreachable > AwaitNetwork > yes > FollowUp > reset > AwaitNetwork > no > Wait",
    ] {
        run("", &format!("Request > cut pack passed > IndexCutReply > 7 > CarryOn+FollowUp > {script}"));
    }
}
