//! What `http.cache` saves and costs, with the server answering from memory.

use std::time::Instant;

use crate::Helper;
use crate::resume::copy;
use crate::support::history::History;
use crate::support::{Act, Flavor, Kind, Sandbox, Server};
use crate::table::{Table, mebibytes, median, seconds};

const RUNS: usize = 5;
const JOBS: usize = 200;
const LAST_JOBS: usize = 32;
const CLONES: &str = "home/.cache/git-remote-https/clones";

struct Site {
    sandbox: Sandbox,
    server: Server,
    url: String,
}

impl Site {
    /// Runs git with `arguments`, in which `URL` is the server's, from the cache that is saved as `state`.
    fn run(&self, helper: Helper, state: &str, arguments: &str) -> (f64, u64) {
        self.sandbox
            .shell(&format!("rm -rf copy* {CLONES}; mkdir -p {state} {CLONES}; cp -a {state}/. {CLONES}"));
        self.go_on(helper, arguments)
    }

    /// The seconds, and the bytes from the server.
    fn go_on(&self, helper: Helper, script: &str) -> (f64, u64) {
        let script = script.replace("URL", &self.url);
        let run = match helper {
            Helper::Ours => self.sandbox.ours_in_shell(&script).config("http.cache", true),
            Helper::Stock => self.sandbox.script_expecting(&script, Some(false)),
        };
        let (before, started) = (self.server.bytes_sent(), Instant::now());
        run.succeeds().never_says("warning: not");
        (started.elapsed().as_secs_f64(), self.server.bytes_sent() - before)
    }

    /// The median time of each. They take turns, after one run that has the server remember its replies.
    fn times<const N: usize>(&self, sides: [(Helper, &str, &str); N]) -> [f64; N] {
        let round = || sides.map(|(helper, state, script)| self.run(helper, state, script).0);
        let rounds = Vec::from_iter((0..=RUNS).map(|_| round()));
        std::array::from_fn(|side| median(rounds[1..].iter().map(|round| round[side])))
    }

    fn save_as(&self, state: &str) {
        self.sandbox.shell(&format!("rm -rf {state}; cp -a {CLONES} {state}"));
    }

    /// Puts the default branch so many commits behind its true tip.
    fn put_back(&self, commits: usize) {
        self.sandbox.git(&format!("-C srv/repo.git update-ref HEAD $(cat tip)~{commits}"));
        self.server.forget_replies();
    }
}

/// A repository of over 100 MiB has stricter targets.
pub fn run(repository: Option<&str>) -> bool {
    let sandbox = Sandbox::new();
    match repository {
        Some(source) => copy(&sandbox, source),
        None => History { commits: 3000, files: 1000, seed: 1 }.generate(&sandbox, "repo", ""),
    }
    // Other refs would keep the commits that are to be new.
    sandbox.shell(&format!(
        "git -C srv/repo.git rev-parse HEAD >tip; cd srv/repo.git; git for-each-ref --format='delete %(refname)' --contains HEAD~{JOBS} |
           grep -vxF \"delete $(git symbolic-ref HEAD)\" | git update-ref --stdin
         git branch rewritten $(git commit-tree -m before -p HEAD~{JOBS} HEAD~{}^{{tree}})",
        JOBS - 1
    ));
    let server = Server::start(&sandbox, Flavor::Plain);
    server.script(|request| if request.kind() == Kind::Fetch { Act::Remembered } else { Act::Pass });
    let site = Site { url: server.url("repo.git"), sandbox, server };
    let (clone, sandbox) = ("git clone -q --bare URL copy", &site.sandbox);
    let shallow =
        "git init -q copy; git -C copy fetch -q --depth=1 URL $(git -C srv/repo.git rev-parse HEAD)";

    site.put_back(20);
    site.run(Helper::Ours, "empty", shallow);
    site.save_as("shallow");
    let (_, whole) = site.run(Helper::Ours, "empty", clone);
    site.save_as("full");
    sandbox.shell("mv copy reference");
    site.put_back(0);
    let is_large = whole > 100 << 20;
    println!("\nA clone takes {}, with {}", mebibytes(whole as f64), sandbox.git("version"));

    let mut table = Table::new(&["Measure", "Detail", "Ratio", "Target"]);
    let borrowing = "git clone -q --bare --reference reference --dissociate URL copy";
    let [stock, first, second, borrowed] = site.times([
        (Helper::Stock, "empty", clone),
        (Helper::Ours, "empty", clone),
        (Helper::Ours, "full", clone),
        (Helper::Stock, "empty", borrowing),
    ]);
    let mut time = |measure: &str, ours: f64, other: f64, most: f64| {
        table.judged(
            &[measure, &format!("{} against {}", seconds(ours), seconds(other))],
            ours / other,
            Some(most),
        )
    };
    time(
        "Second clone after 20 commits: time over stock's",
        second,
        stock,
        if is_large { 0.15 } else { 0.35 },
    );
    time("The same over `--reference --dissociate`", second, borrowed, 1.0);
    sandbox.git(&format!("-C srv/repo.git branch -f rewritten $(git -C srv/repo.git commit-tree -m after -p HEAD~{JOBS} HEAD~{}^{{tree}})", JOBS - 2));
    let [rewritten] = site.times([(Helper::Ours, "full", clone)]);
    time("The same after a branch was rewritten", rewritten, stock, if is_large { 0.25 } else { 0.50 });
    time("First clone: time over stock's", first, stock, 1.20);

    let mut bytes = |measure: &str, ours: u64, other: u64, most: f64| {
        let detail = format!("{} kB against {} kB", ours / 1000, other / 1000);
        table.judged(&[measure, &detail], ours as f64 / other as f64, Some(most))
    };
    let by_stock = site.run(Helper::Stock, "empty", shallow).1;
    bytes(
        "Depth 1, 20 commits later: bytes over stock's",
        site.run(Helper::Ours, "shallow", shallow).1,
        by_stock,
        0.05,
    );
    let crowd = "for n in $(seq 16); do git clone -q --bare URL copy$n & done; wait; for n in $(seq 16); do git -C copy$n rev-parse HEAD; done";
    bytes(
        "Sixteen clones at once: bytes over one clone's",
        site.run(Helper::Ours, "empty", crowd).1,
        whole,
        1.10,
    );

    if !is_large {
        // Both caches end with the same jobs, which take each twice through merging its packs.
        let [early, late] = [LAST_JOBS, JOBS].map(|jobs| {
            site.put_back(jobs);
            site.run(Helper::Ours, "empty", clone);
            let job = |behind: usize| {
                site.put_back(behind);
                sandbox.remove("copy");
                site.go_on(Helper::Ours, clone).0
            };
            median(Vec::from_iter((0..jobs).rev().map(job)).into_iter().skip(jobs - LAST_JOBS))
        });
        let detail = format!("{} against {}", seconds(late), seconds(early));
        table.judged(
            &["200 jobs, a commit apart: the last 32 over the same on a new cache", &detail],
            late / early,
            Some(1.15),
        );
        let size = |folder: &str| {
            sandbox.shell(&format!("find {folder} -type f -exec cat {{}} + | wc -c")).parse::<f64>().unwrap()
        };
        let detail = format!("{} against {}", mebibytes(size(CLONES)), mebibytes(size("full")));
        table.judged(
            &["The cache's size then, over a new one's", &detail],
            size(CLONES) / size("full"),
            Some(1.2),
        );
    }
    table.holds
}
