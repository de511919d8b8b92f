//! What a cut costs in bytes, CPU and memory, and what being ready for one costs in time.

mod cuts;
mod uncut;

use crate::bench::watch_helper;
use crate::support::history::{History, fingerprint};
use crate::support::{Flavor, Kind, Run, Sandbox, Server};
use crate::table::{Table, mebibytes};

type Part = fn(&mut Bench);

/// Those after `uncut` change the server's repository.
const PARTS: [(&str, Part); 7] = [
    ("packed", Bench::packed_server),
    ("again", Bench::many_setbacks),
    ("uncut", Bench::paced_link),
    ("half-fresh", Bench::half_fresh_server),
    ("loose", Bench::loose_server),
    ("small", Bench::small_fetches),
    ("large", Bench::large_files),
];

struct Bench {
    sandbox: Sandbox,
    server: Server,
    /// Of a clone with no cut, from the server as it now is.
    uncut: Cost,
    expected: String,
    objects: usize,
    table: Table,
}

/// Of one clone, in bytes and seconds.
#[derive(Clone, Copy, Default)]
struct Cost {
    sent: usize,
    on_disk: usize,
    /// Of git and all that it started.
    cpu: f64,
    server_cpu: f64,
    /// The helper's peak.
    memory: f64,
}

/// The first of `arguments` is a repository, unless it names a part.
pub fn run(arguments: &[&str]) -> bool {
    let is_part = |word: &&str| PARTS.iter().any(|(name, _)| name == word);
    let repository = arguments.first().filter(|word| !is_part(word));
    let chosen = &arguments[usize::from(repository.is_some())..];
    assert!(chosen.iter().all(is_part), "the parts are {:?}", PARTS.map(|(name, _)| name));
    let sandbox = Sandbox::new();
    match repository {
        None => History { commits: 11_000, files: 3000, seed: 1 }.generate(&sandbox, "repo", ""),
        Some(source) => copy(&sandbox, source),
    }
    sandbox.git("-C srv/repo.git config uploadpack.allowFilter true");
    let (server, table) =
        (Server::start(&sandbox, Flavor::Http1), Table::new(&["Case", "Detail", "Figure", "Target"]));
    let mut bench =
        Bench { sandbox, server, uncut: Cost::default(), expected: String::new(), objects: 0, table };
    bench.measure_uncut("packed");
    for (_, part) in PARTS.iter().filter(|(name, _)| chosen.is_empty() || chosen.contains(name)) {
        part(&mut bench);
    }
    bench.table.holds
}

/// The branches and tags of a path or URL, packed anew as a server would have them.
pub fn copy(sandbox: &Sandbox, source: &str) {
    let mut clone = std::process::Command::new("git");
    clone.args(["clone", "-q", "--bare", "--no-local", "--", source, &sandbox.path("srv/repo.git")]);
    assert!(clone.status().unwrap().success(), "cannot clone {source}");
    sandbox.git("-C srv/repo.git repack -adq");
}

/// Of all the children of this process that have ended.
fn cpu_of_children() -> f64 {
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap();
    let ticks = stat.rsplit(')').next().unwrap().split_whitespace().skip(13).take(2);
    ticks.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

impl Bench {
    fn clone(&self, flags: &str) -> Run<'_> {
        self.sandbox.remove("clone");
        let url = self.server.url("repo.git");
        self.sandbox.ours_in_shell(&format!("git {flags} clone -q --bare {url} clone; times")).retries(10)
    }

    /// The bytes are those since the server's script was set.
    fn measure_clone(&self, flags: &str) -> Cost {
        let (run, cpu_before) = (self.clone(flags), cpu_of_children());
        let running = run.start();
        let memory = watch_helper(running.child.id()).memory;
        let outcome = running.finish().never_says("start over");
        assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
        self.server.settle();
        let seconds = |time: &str| {
            let (minutes, seconds) = time.trim_end_matches('s').split_once('m').unwrap();
            minutes.parse::<f64>().unwrap() * 60.0 + seconds.parse::<f64>().unwrap()
        };
        let cpu = outcome.stdout.split_whitespace().map(seconds).sum();
        let server_cpu = cpu_of_children() - cpu_before - cpu;
        let on_disk = self.sandbox.shell("cat clone/objects/pack/*.pack | wc -c").parse().unwrap();
        Cost { sent: self.server.bytes_sent() as usize, on_disk, cpu, server_cpu, memory }
    }

    fn cost_of_clone(&self, flags: &str) -> Cost {
        let cost = self.measure_clone(flags);
        assert!(fingerprint(&self.sandbox, "clone") == self.expected, "that gave another repository");
        cost
    }

    /// Keeps the middle one of three clones, or the only one if the server takes long.
    fn measure_uncut(&mut self, server: &str) {
        let mut costs: Vec<Cost> = Vec::new();
        while costs.len() < 3 && costs.iter().all(|cost| cost.server_cpu < 5.0) {
            self.server.behave();
            costs.push(self.measure_clone(""));
        }
        costs.sort_by(|one, other| one.server_cpu.total_cmp(&other.server_cpu));
        (self.uncut, self.expected) = (costs[costs.len() / 2], fingerprint(&self.sandbox, "clone"));
        self.objects =
            self.sandbox.shell("git -C clone count-objects -v | sed -n 's/in-pack: //p'").parse().unwrap();
        let Cost { sent, server_cpu, .. } = self.uncut;
        let detail = format!(
            "{} objects, {}, {server_cpu:.2} s of the server's CPU",
            self.objects,
            mebibytes(sent as f64)
        );
        self.table.row(&[&format!("{server}, no cut"), &detail, "", ""]);
    }

    fn judge_worst(&mut self, case: &str, figures: &[f64], target: Option<f64>) {
        let each: Vec<String> = figures.iter().map(|figure| format!("{figure:.2}")).collect();
        self.table.judged(&[case, &each.join(" ")], figures.iter().copied().fold(0.0, f64::max), target);
    }

    fn judge_bytes(&mut self, case: &str, flags: &str, target: Option<f64>) {
        let bytes = self.cost_of_clone(flags).sent as f64 / self.uncut.sent as f64;
        let requests = format!("{} requests", self.server.seen_of(Kind::Fetch).len());
        self.table.judged(&[case, &requests], bytes, target);
    }
}
