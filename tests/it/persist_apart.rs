//! With `http.persist`, nothing that one command does or suffers harms another.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;

use crate::push_truth::{counting_hook, take_runs};
use crate::support::middlebox::Middlebox;
use crate::support::{Act, End, Flavor, Kind, Running, Sandbox, Server, wait_for};
use crate::{lists_refs, persisting};

/// Has pushes wait in their hook until the file `go` exists, and starts one.
fn held_push<'a>(sandbox: &'a Sandbox, limits: &str) -> Running<'a> {
    sandbox.commit("work", 10);
    counting_hook(sandbox, &format!("until [ -e {} ]; do sleep 0.05; done", sandbox.path("go")));
    let push = sandbox.ours_in_shell(&format!("{limits}\nexec git -C work push")).start();
    wait_for("the hook", || sandbox.exists("srv/repo.git/runs"));
    push
}

#[track_caller]
fn lands_through_the_keeper(sandbox: &Sandbox, push: Running<'_>) {
    sandbox.write("go", "");
    let outcome = push.finish().says("main -> main").never_says("warning").traces("http/persist-connection");
    assert!(outcome.code == Some(0) && !outcome.trace.contains("persist-left"), "{outcome:?}");
    assert_eq!((take_runs(sandbox), sandbox.tip("srv/repo.git", "main")), (1, sandbox.tip("work", "main")));
}

fn connections_of_keeper(sandbox: &Sandbox) -> usize {
    let [keeper] = sandbox.keepers()[..] else { panic!("{:?}", sandbox.processes()) };
    sandbox.shell("ss -tnp").matches(&format!("pid={},", keeper.as_raw_nonzero())).count()
}

/// A firewall in front of `server`, which drops all that passes on the connections below the number that it gives.
fn firewall(server: &Server) -> (String, Middlebox, Arc<AtomicUsize>) {
    let forgotten = Arc::new(AtomicUsize::new(0));
    let below = forgotten.clone();
    let firewall = Middlebox::start("127.0.0.1:0", server.port, move |passing| {
        if passing.connection < below.load(SeqCst) {
            passing.bytes.clear();
        }
        true
    });
    (
        server.url("repo.git").replace(&server.port.to_string(), &firewall.port.to_string()),
        firewall,
        forgotten,
    )
}

#[test]
fn commands_that_are_stopped_kept_waiting_or_not_read_share_no_connection_with_one_that_runs() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    sandbox.commit("work", 3 << 20);
    let is_calm = Arc::new(AtomicBool::new(false));
    let calm = is_calm.clone();
    server.script_both(
        |request| if request.kind() == Kind::Push { Act::Break(End::Stall) } else { Act::Pass },
        move |request| match request.kind() == Kind::Fetch && !calm.load(SeqCst) {
            true => Act::Cut(600, End::Stall),
            false => Act::Pass,
        },
    );
    let mut others: Vec<_> = (0..4).map(|n| sandbox.ours(&format!("clone {url} stuck{n}")).start()).collect();
    others.push(sandbox.ours("-C work push").start());
    wait_for("the others", || server.stalled_replies() == 4 && server.kinds().contains(&Kind::Push));
    others[..2].iter().for_each(|clone| clone.signal_all(Signal::STOP));
    assert_eq!(server.connections_used(), 5);

    is_calm.store(true, SeqCst);
    sandbox.ours(&format!("clone {url} copy")).succeeds().traces("http/persist-connection:new");
    assert_eq!(server.connections_used(), 6);

    // What they leave may be clogged, so only the sixth is lent again.
    others.iter().for_each(|other| other.signal_all(Signal::KILL));
    others.into_iter().for_each(|other| drop(other.finish()));
    wait_for("the keeper to let go", || connections_of_keeper(&sandbox) == 1);
    sandbox.ours(&format!("clone {url} last")).succeeds();
    assert_eq!(server.connections_used(), 6);
}

#[test]
fn a_push_never_meets_a_kept_connection_that_a_firewall_has_forgotten() {
    for flavor in [Flavor::Http1, Flavor::Http2] {
        let (sandbox, server, _) = persisting(flavor);
        let (url, firewall, forgotten) = firewall(&server);
        let run = |arguments: &str| sandbox.ours(arguments).config("http.maxRetryTime", 2);
        server.always(Kind::Discovery, Act::Pass.late(1000));
        let at_once = [(); 2].map(|()| run(&format!("-c protocol.version=0 ls-remote {url}")).start());
        at_once.into_iter().for_each(|list| drop(lists_refs(list.finish())));
        assert_eq!(firewall.connections(), 2);

        for (dead, connections) in [(1, 2..=3), (3, 3..=4)] {
            forgotten.store(dead, SeqCst);
            server.behave();
            let commit = sandbox.commit("work", 2 << 20);
            run(&format!("-C work push {url} main")).succeeds().never_says("warning");
            assert_eq!((sandbox.tip("srv/repo.git", "main"), server.connections_used()), (commit, 1));
            assert!(connections.contains(&firewall.connections()));
        }
    }
}

#[test]
fn a_ping_tells_a_busy_connection_from_a_dead_one() {
    let (sandbox, server, _) = persisting(Flavor::Http2);
    let (url, firewall, forgotten) = firewall(&server);
    let list =
        || lists_refs(sandbox.ours(&format!("ls-remote {url}")).config("http.maxRetryTime", 3).finish());
    list();
    server.always(Kind::LsRefs, Act::Pass.late(4000));
    list();
    assert_eq!((server.kinds(), firewall.connections()), (vec![Kind::LsRefs], 1));

    forgotten.store(1, SeqCst);
    server.behave();
    list().traces("http/persist-connection:new");
    assert_eq!(firewall.connections(), 2);
}

#[test]
fn a_crowd_under_a_low_limit_on_descriptors_ends_no_push() {
    for (limit, has_room) in [("ulimit -Sn 64", true), ("ulimit -n 64", false)] {
        let (sandbox, server, url) = persisting(Flavor::Plain);
        let push = held_push(&sandbox, limit);
        let keepers = sandbox.keepers();
        // Each is held between two of its requests, until all have come.
        let script = format!(
            "{{ echo list; until [ -e free ]; do sleep 0.3; done; echo; }} | git -c protocol.version=0 remote-http {url}"
        );
        server.behave();
        let crowd: Vec<_> = (0..40).map(|_| sandbox.ours_in_shell(&script).start()).collect();
        wait_for("the crowd", || server.seen().len() == 40);
        sandbox.write("free", "");
        let outcomes: Vec<_> = crowd.into_iter().map(|run| run.finish().says("refs/heads/main")).collect();
        let sent_off = outcomes.iter().filter(|run| run.trace.contains("as many commands as it can")).count();
        assert_eq!(sent_off == 0, has_room, "{sent_off}");
        lands_through_the_keeper(&sandbox, push);
        assert!(sandbox.keepers() == keepers);
        wait_for("few to be kept", || connections_of_keeper(&sandbox) == if has_room { 16 } else { 4 });
    }
}

#[test]
fn jobs_that_each_have_their_own_ca_file_leave_sixteen_connections() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    let jobs = format!(
        "for n in $(seq 20); do cp pki/ca.pem $n.pem; git -c http.sslCAInfo=$n.pem ls-remote {url}; done"
    );
    sandbox.ours_in_shell(&jobs).succeeds();
    assert_eq!(server.connections_used(), 20);
    wait_for("sixteen", || connections_of_keeper(&sandbox) == 16);
    let last = sandbox.ours(&format!("-c http.sslCAInfo=20.pem ls-remote {url}"));
    last.succeeds().traces("http/persist-connection:reused");
}

#[test]
fn a_starved_keeper_is_left_to_finish_its_push() {
    let (sandbox, _server, url) = persisting(Flavor::Http2);
    let push = held_push(&sandbox, "");
    let starved = sandbox.keepers();
    sandbox.signal_keepers(Signal::STOP);
    let list = || lists_refs(sandbox.ours(&format!("ls-remote {url}")).finish());
    list().traces("http/persist-left:it does not answer");
    list().traces("http/persist-connection:new");
    std::thread::sleep(Duration::from_millis(500));
    sandbox.signal_keepers(Signal::CONT);
    lands_through_the_keeper(&sandbox, push);
    wait_for("its end", || !sandbox.keepers().contains(&starved[0]));
    assert_eq!(sandbox.shell("find tmp -type s | wc -l"), "1");
}

#[test]
fn no_pipe_or_limit_of_one_command_reaches_the_keeper() {
    let (sandbox, _server, url) = persisting(Flavor::Http2);
    let list =
        |before: &str| lists_refs(sandbox.ours_in_shell(&format!("{before}\ngit ls-remote {url}")).finish());
    list("ulimit -t 1000").says("ignoring http.persist").says("hard limit on CPU time");
    assert!(sandbox.keepers().is_empty());
    list("ulimit -St 1000").never_says("warning");
    let limits =
        sandbox.shell(&format!("grep 'cpu time' /proc/{}/limits", sandbox.keepers()[0].as_raw_nonzero()));
    assert!(!limits.contains("1000"), "{limits}");

    list("mkfifo pipe; cat pki/ca.pem >pipe & export GIT_SSL_CAINFO=pipe").says("which is no plain file");
    list("").traces("http/persist-connection:reused");
}

#[test]
fn a_cool_down_is_for_one_login_and_ends_when_that_one_gets_through() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    let list = |login: &str| {
        sandbox.ours(&format!("ls-remote {url}")).config("http.extraHeader", format!("X-Member: {login}"))
    };
    server.fault(Kind::Discovery, 1, Act::status(429, &[("retry-after", "280")]));
    list("told").fails();
    list("other").succeeds().never_says("wait");
    sandbox.ours(&format!("ls-remote {url}")).succeeds().never_says("wait");
    let waiting = list("told").start();
    wait_for("the wait", || waiting.stderr().contains("has told another git to wait"));

    list("told").config("http.maxRetryTime", 5).succeeds();
    list("told").succeeds().never_says("wait");
    let mut waiting = waiting;
    assert!(!waiting.kill_after(Duration::from_secs(60)));
    lists_refs(waiting.finish());
}
