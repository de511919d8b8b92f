//! A cut pack is finished whatever the server, the gateway or the network does, and at little cost.

use bstr::ByteSlice;

use crate::cut_case::{BITMAPS, Case, NO_FILTERS};
use crate::support::history::{History, fingerprint};
use crate::support::{Act, End, Flavor, Kind, Server, packet, wait_for};

fn v0(set_up: &str, flags: &str) -> Case {
    Case::clone_with(set_up, &format!("-c protocol.version=0 {flags}"))
}

#[test]
fn protocol_v0() {
    v0(":", "").survives_all(1);
    v0(BITMAPS, "--single-branch").survives_all(2);
    v0(":", "--depth=60").survives_all(3);
    v0("git config uploadpack.allowAnySHA1InWant true", "").survives_every_reply_being_cut();
}

#[test]
fn an_incremental_fetch_over_v0() {
    let before = "git init -q base; git -C base remote add origin URL; git -C base fetch --no-tags origin v45:refs/tags/v45";
    Case::new(Flavor::Plain, "sha1", ":", before, "-C copy -c protocol.version=0 fetch").survives_all(4);
}

#[test]
fn a_server_that_serves_only_its_tips() {
    let case = Case::clone_with(NO_FILTERS, "");
    let third = case.length / 3;
    let cut = Act::rewrite(move |_, body| body[..third.min(body.len())].to_vec());
    case.server.serve_only_tips(case.sandbox.git("-C srv/repo.git for-each-ref"), cut);
    case.run().succeeds().never_says("start over");
    case.assert_as_uncut();
    assert!(case.cost() < 2.5, "{}", case.cost());
}

#[test]
fn a_gateway_that_times_out_on_any_large_pack() {
    // Without filters, nothing smaller than one commit's files can be asked for at first.
    let long = History { commits: 400, files: 12, seed: 2 };
    for (set_up, version) in [(":", 2), (NO_FILTERS, 2), (":", 0)] {
        let clone = format!("clone -n -c protocol.version={version} URL copy");
        let case = Case::of(long, Flavor::Plain, "sha1", set_up, "", &clone);
        let most = case.length * 6 / 10;
        case.server.always(
            Kind::Fetch,
            Act::rewrite(move |answer, body| {
                if body.len() <= most {
                    return body;
                }
                answer.status = 504;
                Vec::new()
            }),
        );
        case.run().succeeds().says("fetching it in slices");
        case.assert_as_uncut();
    }
}

#[test]
fn a_follow_up_that_is_too_large_is_made_smaller() {
    let case = Case::clone_with(":", "");
    for refusal in
        [Act::status(413, &[]), Act::status(403, &[]), Act::status(502, &[]), Act::Break(End::Reset)]
    {
        let mut first = Some(Act::Cut(case.length / 2, End::Close));
        case.server.script(move |request| match request.kind() {
            Kind::Fetch if request.body.len() > 2500 => refusal.clone(),
            Kind::Fetch => first.take().unwrap_or(Act::Pass),
            _ => Act::Pass,
        });
        case.run().succeeds().never_says("start over");
        assert!(case.server.seen_of(Kind::Fetch).iter().any(|request| request.body.len() > 2500));
        case.assert_as_uncut();
    }
}

#[test]
fn a_packer_that_is_killed_is_a_cut_while_there_is_progress() {
    let case = Case::clone_with(":", "");
    let dies_after = |most: usize| {
        Act::rewrite(move |_, body| {
            let mut end = 0;
            while end < most.min(body.len()) {
                end += usize::from_str_radix(body[end..end + 4].to_str().unwrap(), 16).unwrap().max(4);
            }
            let last_words = packet("\x03aborting due to possible repository corruption on the remote side.");
            if end + 100 >= body.len() { body } else { [&body[..end], last_words.as_bytes()].concat() }
        })
    };
    case.server.always(Kind::Fetch, dies_after(case.length / 4));
    case.run().succeeds().says("objects, resuming");
    case.assert_as_uncut();

    case.server.always(Kind::Fetch, dies_after(10));
    case.run().fails().says("possible repository corruption");
}

#[test]
fn an_outage_is_waited_for_without_spending_retries() {
    let mut case = Case::clone_with(":", "");
    let address = format!("127.0.0.1:{}", case.server.port);
    for comes_back in [true, false] {
        case.server.fault(Kind::Fetch, 1, Act::Cut(case.length / 2, End::Stall));
        let run = case.sandbox.ours_in_shell(&case.script).retries(1);
        let running = run.config("http.maxRetryTime", if comes_back { 60 } else { 1 }).start();
        wait_for("half of the pack", || {
            !case.sandbox.shell("find copy -name 'tmp_pack_*' -size +60k || :").is_empty()
        });
        case.server = Server::start(&case.sandbox, Flavor::Plain);
        wait_for("the wait", || running.stderr().contains("for the network to come back"));
        if comes_back {
            std::thread::sleep(std::time::Duration::from_secs(1));
            case.server = Server::start_at(&case.sandbox, Flavor::Plain, &address);
            assert_eq!(running.finish().code, Some(0));
            case.assert_as_uncut();
        } else {
            assert_eq!(running.finish().says("will carry on").code, Some(128));
        }
    }
}

#[test]
fn git_indexes_the_pack_while_it_arrives() {
    let case = Case::new(Flavor::Plain, "sha1", ":", "", "clone --progress URL copy");
    case.server.fault(Kind::Fetch, 1, Act::Cut(case.length * 9 / 10, End::Stall));
    let running = case.run().start();
    wait_for("git's own meter", || running.stderr().contains("Receiving objects:  30%"));
    running.signal_all(rustix::process::Signal::KILL);
    running.finish();
}

#[test]
fn a_small_change_to_a_large_file_costs_no_more_than_a_retry() {
    let before = "git clone -q URL work; cd work; head -c 8M /dev/urandom >large; git add large; git commit -qm one
        git push -q; git clone -n URL ../base; head -c 100K /dev/urandom >>large; git commit -qam two; git push -q";
    for set_up in [":", NO_FILTERS] {
        let case = Case::new(Flavor::Plain, "sha1", set_up, before, "-C copy fetch");
        for offset in [200, 50_000, case.length - 30] {
            case.cut(offset, 1);
            case.run().succeeds();
            let retry = (offset + case.length) as f64 / case.length as f64;
            assert!(case.cost() <= retry * 1.1, "{} at {offset}", case.cost());
            case.assert_as_uncut();
        }
    }
}

#[test]
fn objects_that_the_server_counted_but_the_repository_has_leave_no_trace() {
    // The server cannot know of history that no ref leads to.
    let before = "git init -q base; git -C base remote add origin URL; git -C base fetch --no-tags origin v45:refs/tags/v45
        git -C base fetch --no-tags origin v90";
    for set_up in [":", NO_FILTERS] {
        let case = Case::new(Flavor::Plain, "sha1", set_up, before, "-C copy fetch");
        case.survives_cuts_anywhere(5);
    }
}

#[test]
fn slices_of_a_clone_that_leaves_large_files_out() {
    v0(":", "--filter=blob:limit=9k").survives_every_reply_being_cut();
}

#[test]
fn a_tag_that_is_made_between_a_cut_and_its_resume() {
    let before = "git init -q base; git -C base remote add origin URL; git -C base fetch --no-tags origin v45:refs/tags/v45";
    let case = Case::new(Flavor::Plain, "sha1", ":", before, "-C copy fetch");
    let mut tag = case.sandbox.command("git");
    tag.args(["-C", "srv/repo.git", "tag", "-am", "new", "new", "main"]);
    let tag = std::sync::Mutex::new(Some(tag));
    let cut_and_tag = move |_: &mut _, mut body: Vec<u8>| {
        if let Some(mut tag) = tag.lock().unwrap().take_if(|_| body.contains_str("\x01PACK")) {
            assert!(tag.status().unwrap().success());
            body.truncate(body.len() / 2);
        }
        body
    };
    case.server.always(Kind::Fetch, Act::rewrite(cut_and_tag));
    case.run().succeeds().says("objects, resuming");
    case.sandbox.assert_clean("copy");
    // Git had listed the tags before, so the new one is for its next fetch, and no older one may make room for it.
    let refs = |fingerprint: &str| {
        Vec::from_iter(fingerprint.lines().filter(|line| line.contains("refs/")).map(str::to_owned))
    };
    let mut actual = refs(&fingerprint(&case.sandbox, "copy"));
    actual.retain(|line| !line.ends_with("refs/tags/new"));
    assert!(actual.len() > 8 && actual == refs(&case.expected), "{actual:#?}");
    case.sandbox.ours("-C copy fetch").succeeds();
    assert_eq!(case.sandbox.tip("copy", "new"), case.sandbox.tip("srv/repo.git", "new"));
}

#[test]
fn a_gateway_that_times_out_on_every_fetch_is_not_asked_for_ever() {
    let (sandbox, server, url) = crate::served(Flavor::Plain);
    server.always(Kind::Fetch, Act::status(504, &[]));
    sandbox.ours(&format!("clone {url} copy")).retries(3).fails().says("gave up after");
    assert!(server.seen_of(Kind::Fetch).len() <= 8);
}

#[test]
fn a_server_that_is_itself_shallow_under_v0_with_every_reply_cut() {
    let set_up = "git clone -q --bare --depth=10 --no-single-branch file://$PWD ../shallow.git; cd ..; rm -rf repo.git; mv shallow.git repo.git";
    let case = v0(set_up, "");
    assert!(case.sandbox.exists("copy/.git/shallow"));
    case.survives_every_reply_being_cut();
}

#[test]
fn one_flipped_bit_loses_only_what_follows_it() {
    for (flags, percent) in [("", 70), ("--depth=100", 70), ("--filter=blob:limit=9k", 70), ("", 100)] {
        let case = Case::clone_with(":", flags);
        let flip = move |_: &mut _, mut body: Vec<u8>| {
            let last_packet = body.rfind("0006\x01").unwrap();
            let at = if percent == 100 { last_packet + 5 } else { body.len() * percent / 100 };
            body[at] ^= 1;
            body
        };
        case.server.fault(Kind::Fetch, 1, Act::rewrite(flip));
        case.run().succeeds().says("pack damaged within").never_says("start over");
        assert!(case.cost() < 1.7, "{} with {flags}", case.cost());
        case.assert_as_uncut();
    }
}

#[test]
fn a_flipped_bit_that_changes_an_objects_kind() {
    let case = Case::clone_with(":", "");
    let first_entry = case.pack_start + 12;
    let flip = move |_: &mut _, mut body: Vec<u8>| {
        body[first_entry] ^= 0x20;
        body
    };
    case.server.fault(Kind::Fetch, 1, Act::rewrite(flip));
    case.run().succeeds().says("pack damaged within");
    case.assert_as_uncut();
}

#[test]
fn a_mirror_with_more_refs_than_the_host_takes_in_one_request() {
    let set_up = "for n in $(seq 450); do echo create refs/pull/$n/head $(git commit-tree -m $n -p main~$((n % 50)) main^{tree}); done |
                  git update-ref --stdin";
    for version in [2, 0] {
        let clone = format!("clone --mirror -c protocol.version={version} URL copy");
        let case = Case::new(Flavor::Plain, "sha1", set_up, "", &clone);
        for status in [413, 408] {
            case.server.script(move |request| match request.body.find_iter("want ").count() {
                201.. => Act::status(status, &[]),
                _ => Act::Pass,
            });
            case.run().succeeds().says("a request for so many refs");
            assert!(case.cost() < 1.5 && case.server.seen().len() < 40, "{}", case.cost());
            case.assert_as_uncut();
        }
    }
}

#[test]
fn a_large_pack_that_never_starts_comes_in_slices() {
    let long = History { commits: 400, files: 12, seed: 2 };
    let case = Case::of(long, Flavor::Plain, "sha1", ":", "", "clone -n URL copy");
    let progress = [packet("packfile\n"), packet("\x02Counting objects: 1\r")].concat();
    for (status, answer) in
        [(200, progress.clone() + "0000"), (200, progress), (500, "".into()), (502, "".into())]
    {
        let most = case.length * 6 / 10;
        let fail_if_large = move |head: &mut crate::support::backend::Answer, body: Vec<u8>| {
            if body.len() <= most {
                return body;
            }
            head.status = status;
            answer.clone().into()
        };
        case.server.always(Kind::Fetch, Act::rewrite(fail_if_large));
        case.run().succeeds().says("fetching it in slices");
        case.assert_as_uncut();
    }
}
