//! Other commands that share the background process of `http.persist`, and the server's port, with a case's own.
//! They have retries off and meet no fault, so each that is not killed must end as it would alone.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;

use super::case::Case;
use crate::support::{Act, Kind, Outcome, Run, Running, Sandbox, Server, wait_for};

/// Where the keeper of all listens, in the case's sandbox.
pub const RUNTIME_FOLDER: &str = "run";

pub struct Crowd<'a> {
    case: &'a Case,
    host: &'a Sandbox,
    sandbox: Sandbox,
    server: Server,
    is_over: AtomicBool,
}

impl<'a> Crowd<'a> {
    /// `host` and `server` are the case's.
    pub fn new(case: &'a Case, host: &'a Sandbox, server: &Server) -> Self {
        let sandbox = Sandbox::new();
        sandbox.shell("git init -q work");
        sandbox.commit("work", 100 << 10);
        sandbox.shell(
            "git clone -q --bare work srv/aside-quick.git; cd srv; git -C aside-quick.git config http.receivepack true
             cp -r aside-quick.git aside-slow.git",
        );
        let server = server.aside(&sandbox);
        server.script(|request| match request.kind() {
            Kind::Fetch if request.target.contains("slow") => Act::Crawl(50 << 10, 1),
            Kind::Push if request.target.contains("slow") => Act::Pass.late(1000),
            _ => Act::Pass,
        });
        Self { case, host, sandbox, server, is_over: false.into() }
    }

    /// With all that decides whether it may have the connections of the case's command.
    fn git(&self, arguments: &str) -> Run<'_> {
        let mut run = self.sandbox.ours(arguments).env("XDG_RUNTIME_DIR", self.host.path(RUNTIME_FOLDER));
        if self.host.exists("pki/ca.pem") {
            run = run.config("http.sslCAInfo", self.host.path("pki/ca.pem"));
        }
        run.config("http.persist", 30).config("http.maxRetryTime", self.case.longest_wait())
    }

    /// Runs `work` amid the crowd, and says what went wrong for that.
    pub fn around<T>(&self, work: impl FnOnce() -> T) -> (T, Vec<String>) {
        // The case's command may find a connection that one of these has left.
        let mut complaints = self.round("first");
        let slow = self.start_slow_ones();
        if self.case.get("beside") == "stopped" {
            slow.iter().for_each(|running| running.signal_all(Signal::STOP));
        }
        let (outcome, met, slow) = std::thread::scope(|scope| {
            let rounds = scope.spawn(|| {
                let rounds = (0..3).take_while(|number| *number == 0 || !self.is_over.load(SeqCst));
                Vec::from_iter(rounds.flat_map(|number| self.round(&number.to_string())))
            });
            let slow = scope.spawn(|| self.kill_if_due(slow));
            let outcome = work();
            self.is_over.store(true, SeqCst);
            (outcome, rounds.join().unwrap(), slow.join().unwrap())
        });
        complaints.extend(met);
        complaints.extend(self.round("last"));
        if self.case.get("beside") == "stopped" {
            slow.iter().for_each(|running| running.signal_all(Signal::CONT));
        }
        if let Ok([clone, push]) = <[Running<'_>; 2]>::try_from(slow) {
            complaints.extend(self.judge(clone.finish(), ("slow", "main"), ("srv/aside-slow.git", "main")));
            complaints.extend(self.judge(push.finish(), ("srv/aside-slow.git", "new"), ("work", "main")));
        }
        self.sandbox.signal_keepers(Signal::KILL);
        (outcome, complaints)
    }

    /// A clone that is amid its pack, and a push that awaits its report.
    fn start_slow_ones(&self) -> Vec<Running<'_>> {
        let url = self.server.url("aside-slow.git");
        let commands = [format!("clone --bare {url} slow"), format!("-C work push {url} main:new")];
        let slow = Vec::from_iter(commands.map(|command| self.git(&command).start()));
        let has_come = |kind| self.server.seen_of(kind).iter().any(|request| request.target.contains("slow"));
        wait_for("the slow commands", || has_come(Kind::Fetch) && has_come(Kind::Push));
        slow
    }

    /// Returns those that live on.
    fn kill_if_due<'b>(&self, slow: Vec<Running<'b>>) -> Vec<Running<'b>> {
        if self.case.get("beside") != "killed" {
            return slow;
        }
        let delay = Duration::from_millis(fastrand::Rng::with_seed(self.case.seed).u64(..300));
        for mut running in slow {
            running.kill_after(delay);
            running.finish();
        }
        Vec::new()
    }

    /// A clone and a push, each at full speed.
    fn round(&self, name: &str) -> Vec<String> {
        let (url, server) = (self.server.url("aside-quick.git"), "srv/aside-quick.git");
        let (copy, branch) = (format!("copy-{name}"), format!("round-{name}"));
        let clone = self.git(&format!("clone --bare {url} {copy}")).finish();
        let push = self.git(&format!("-C work push {url} main:{branch}")).finish();
        let clone = self.judge(clone, (&copy, "main"), (server, "main"));
        clone.into_iter().chain(self.judge(push, (server, &branch), ("work", "main"))).collect()
    }

    /// Each pair is a repository and a ref. Only a cool-down may be said, since the host asks that of all.
    fn judge(&self, outcome: Outcome, copy: (&str, &str), original: (&str, &str)) -> Option<String> {
        let is_warning = |line: &str| line.starts_with("warning:") && !line.contains("another git to wait");
        let is_sound = outcome.code == Some(0)
            && !outcome.stderr.lines().any(is_warning)
            && outcome.trace.contains("http/persist-connection")
            && self.sandbox.tip(copy.0, copy.1) == self.sandbox.tip(original.0, original.1);
        let left = outcome.trace.lines().find(|line| line.contains("persist-left"));
        (!is_sound || left.is_some())
            .then(|| format!("{copy:?}: {:?} {left:?} {}", outcome.code, outcome.stderr))
    }
}
