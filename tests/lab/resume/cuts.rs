//! The servers and the cuts that are measured.

use std::time::Duration;

use rustix::process::Signal;

use super::{Bench, Cost};
use crate::support::history::{HALF_FRESH, LOOSE, fingerprint};
use crate::support::{Act, End, Kind, wait_for};

const CUTS_IN_PERCENT: [usize; 9] = [2, 10, 20, 35, 50, 65, 80, 90, 98];
/// With fewer objects, what any request and any resume cost outweighs what the objects do.
const MANY_OBJECTS: usize = 200_000;
const MEBIBYTE: f64 = (1 << 20) as f64;

impl Bench {
    fn allow_filters(&self, filters: bool) -> &'static str {
        self.sandbox.git(&format!("-C srv/repo.git config uploadpack.allowFilter {filters}"));
        if filters { "filters" } else { "no filters" }
    }

    /// The server does all its work for the reply that is cut.
    fn cost_of_cut(&self, percent: usize) -> Cost {
        let offset = self.uncut.sent * percent / 100;
        self.server.fault(
            Kind::Fetch,
            1,
            Act::rewrite(move |_, body| body[..offset.min(body.len() - 1)].to_vec()),
        );
        self.cost_of_clone("")
    }

    /// Judges the bytes, on the wire and on disk.
    fn one_cut(&mut self, case: &str, target: f64) -> [Cost; 9] {
        let (costs, uncut) = (CUTS_IN_PERCENT.map(|percent| self.cost_of_cut(percent)), self.uncut);
        let sent = costs.map(|cost| cost.sent as f64 / uncut.sent as f64);
        self.judge_worst(&format!("{case}, one cut: bytes"), &sent, Some(target));
        let on_disk = costs.map(|cost| cost.on_disk as f64 / uncut.on_disk as f64);
        self.judge_worst(&format!("{case}, one cut: on disk"), &on_disk, Some(target));
        costs
    }

    pub fn packed_server(&mut self) {
        // Without filters, the commits that have arrived come again behind one that is missing.
        for (filters, target) in [(false, 1.40), (true, 1.10)] {
            let case = format!("packed, {}", self.allow_filters(filters));
            let (costs, uncut, objects) = (self.one_cut(&case, target), self.uncut, self.objects);
            let if_many = |target: f64| (objects >= MANY_OBJECTS).then_some(target);
            let figures = [
                ("CPU", costs.map(|cost| cost.cpu / uncut.cpu), Some(2.0)),
                ("the server's CPU", costs.map(|cost| cost.server_cpu / uncut.server_cpu), if_many(5.0)),
                (
                    "bytes of memory for each object",
                    costs.map(|cost| (cost.memory - uncut.memory) / objects as f64),
                    if_many(150.0),
                ),
            ];
            for (measure, figures, target) in figures {
                self.judge_worst(&format!("{case}, one cut: {measure}"), &figures, target);
            }
        }
    }

    pub fn half_fresh_server(&mut self) {
        self.changed_server("half fresh", HALF_FRESH);
    }

    pub fn loose_server(&mut self) {
        self.changed_server("loose", LOOSE);
    }

    fn changed_server(&mut self, name: &str, change: &str) {
        self.sandbox.shell(&format!("cd srv/repo.git; {change}"));
        self.measure_uncut(name);
        for filters in [false, true] {
            self.one_cut(&format!("{name}, {}", self.allow_filters(filters)), 1.4);
        }
    }

    pub fn large_files(&mut self) {
        let serve = |bench: &mut Self, name: &str, size: &str, versions: u32| {
            bench.sandbox.shell(&format!(
                "rm -rf work srv/repo.git; git init -q work; cd work; head -c {size} /dev/urandom >large
                 for n in $(seq {versions}); do dd if=/dev/urandom of=large bs=200K seek=$((n % 20)) count=1 conv=notrunc status=none
                   git add large; git commit -qm $n; done
                 git clone -q --bare . ../srv/repo.git; git -C ../srv/repo.git repack -adfq"
            ));
            bench.measure_uncut(name);
        };
        serve(self, "40 versions of a 4 MB file", "4MB", 40);
        for filters in [false, true] {
            self.one_cut(&format!("one large file, {}", self.allow_filters(filters)), 1.4);
        }
        serve(self, "3 versions of a 100 MB file", "100MB", 3);
        let offset = self.uncut.sent - (100 << 10);
        self.server.fault(Kind::Fetch, 1, Act::Cut(offset, End::Close));
        let memory = self.cost_of_clone("").memory / MEBIBYTE;
        self.table.judged(&["a cut after its first delta", "MiB of memory"], memory, Some(80.0));
    }

    pub fn many_setbacks(&mut self) {
        for (filters, target) in [(false, None), (true, Some(1.3))] {
            let case = format!("every reply cut at a quarter, {}", self.allow_filters(filters));
            self.server.always(Kind::Fetch, Act::Cut(self.uncut.sent / 4, End::Close));
            self.judge_bytes(&case, "", target);
        }
        self.killed_and_run_again();
        self.limited_servers();
        let requests = [10, 35, 80].map(|percent| {
            let mut acts = vec![Act::status(502, &[]); 8];
            acts.push(Act::Cut(self.uncut.sent * percent / 100, End::Close));
            self.server
                .script(move |request| acts.pop_if(|_| request.kind() == Kind::Fetch).unwrap_or(Act::Pass));
            self.cost_of_clone("");
            self.server.seen().len() as f64
        });
        self.judge_worst("eight 502s after a cut: requests", &requests, Some(40.0));
    }

    fn killed_and_run_again(&mut self) {
        let offset = self.uncut.sent * 8 / 10;
        self.server.fault(Kind::Fetch, 1, Act::Cut(offset, End::Stall));
        let running = self.clone("").start();
        wait_for("80% of the pack", || self.server.bytes_sent() >= offset as u64);
        // On loopback, socket buffers hold megabytes that a real link would not yet have carried.
        std::thread::sleep(Duration::from_secs(1));
        running.signal_all(Signal::KILL);
        running.finish();
        self.judge_bytes("killed at 80% and run again", "", Some(1.15));
    }

    fn limited_servers(&mut self) {
        let cut = Act::Cut(self.uncut.sent / 3, End::Close);
        self.server.always(Kind::Fetch, cut.clone());
        self.judge_bytes("every reply cut at a third, v0", "-c protocol.version=0", None);
        self.server.serve_only_tips(self.sandbox.git("-C srv/repo.git for-each-ref"), cut);
        self.judge_bytes("every reply cut at a third, tips only", "", None);
    }

    pub fn small_fetches(&mut self) {
        self.sandbox.shell(
            "cd srv/repo.git; git branch -f last-40 HEAD; git branch -f last-40-base HEAD~40
             git clone -qn . ../../work; cd ../../work; git checkout -q last-40
             head -c 8M /dev/urandom >large; git add large; git commit -qm one
             head -c 100K /dev/urandom >>large; git commit -qam two
             git push -q origin HEAD:refs/heads/grown HEAD~:refs/heads/grown-base",
        );
        for (branch, case) in
            [("last-40", "the last 40 commits"), ("grown", "an 8 MiB file grows by 100 KiB")]
        {
            self.sandbox.shell(&format!(
                "rm -rf base; git clone -q --bare --no-local --no-tags --single-branch -b {branch}-base srv/repo.git base"
            ));
            let url = self.server.url("repo.git");
            let fetch = |act: Act| {
                self.server.fault(Kind::Fetch, 1, act);
                let script = format!(
                    "rm -rf copy; cp -a base copy; git -C copy fetch -q --no-tags {url} {branch}:new"
                );
                self.sandbox.ours_in_shell(&script).retries(3).succeeds();
                (self.server.bytes_sent() as usize, fingerprint(&self.sandbox, "copy"))
            };
            let (uncut, expected) = fetch(Act::Pass);
            let figures = [10, 50, 90].map(|percent| {
                let offset = uncut * percent / 100;
                let (bytes, result) = fetch(Act::Cut(offset, End::Close));
                assert!(result == expected, "a cut at {offset} gave another repository");
                bytes as f64 / (offset + uncut) as f64
            });
            self.judge_worst(&format!("{case}, one cut: bytes over a retry's"), &figures, Some(1.10));
        }
    }
}
