//! Ours against the stock helper, part by part.

mod far;
mod fleet;
mod rig;

use std::fmt::Write;
use std::time::Duration;

use crate::Helper;
use crate::relay::Relay;
use crate::support::history::History;
use crate::table::{Table, mebibytes, seconds};
pub use rig::watch_helper;
use rig::{Cost, Rig, Work};

const VERSIONS: [&str; 2] = ["HTTP/1.1", "HTTP/2"];
const MOST_MEMORY: f64 = (32 << 20) as f64;

/// Git itself takes nearly all of their time, so the helpers differ by less than two runs do.
const BULK_RUNS: usize = 9;

type Part = fn(&Rig) -> bool;

const PARTS: [(&str, Part); 11] = [
    ("start", start_up),
    ("far", far::run),
    ("keeper", far::costs),
    ("fleet", fleet::run),
    ("fetch", large_fetch),
    ("retries", with_retries_on),
    ("push", large_push),
    ("latency", latency),
    ("dumb", dumb),
    ("refs", many_refs),
    ("trips", round_trips),
];

pub fn run(chosen: &[&str]) -> bool {
    if let Some(unknown) = chosen.iter().find(|name| PARTS.iter().all(|(known, _)| known != *name)) {
        eprintln!("no part '{unknown}'; there are: {}", PARTS.map(|(name, _)| name).join(" "));
        return false;
    }
    let mut holds = true;
    for (name, part) in PARTS.into_iter().filter(|(name, _)| chosen.is_empty() || chosen.contains(name)) {
        let rig = Rig::start();
        println!("\n{name}, with {}", rig.sandbox.git("version"));
        holds &= part(&rig);
    }
    holds
}

struct Ratios(Table);

impl Ratios {
    fn new() -> Self {
        Self(Table::new(&["Work", "Ours", "Stock", "Ratio", "Target"]))
    }

    fn cpu(&mut self, work: &str, [ours, stock]: [Cost; 2], at_most: f64) {
        let cells = [format!("{work}: helper's CPU"), seconds(ours.cpu), seconds(stock.cpu)];
        self.0.judged(&cells.each_ref().map(String::as_str), ours.cpu / stock.cpu, Some(at_most));
    }

    fn wall(&mut self, work: &str, costs: [Cost; 2], at_most: f64) {
        let [ours, stock] = costs.map(|cost| format!("{} ±{:.0}%", seconds(cost.wall), cost.spread * 100.0));
        let ratio = costs[0].wall / costs[1].wall;
        self.0.judged(&[&format!("{work}: wall time"), &ours, &stock], ratio, Some(at_most));
    }

    fn memory(&mut self, work: &str, [ours, stock]: [Cost; 2], at_most: Option<f64>) {
        let cells =
            [format!("{work}: helper's peak memory"), mebibytes(ours.memory), mebibytes(stock.memory)];
        self.0.judged(&cells.each_ref().map(String::as_str), ours.memory / stock.memory, at_most);
        self.0.holds &= ours.memory < MOST_MEMORY;
    }

    fn with_retries(&self, rig: &Rig, name: &str, work: Work) {
        let cost = rig.ours_alone(&work.with("http.maxRetries=3"), 1);
        let figures = format!("{}, {}", seconds(cost.wall), mebibytes(cost.memory));
        self.0.row(&[&format!("{name}, retries on"), &figures, "", "", ""]);
    }

    fn growth(&mut self, work: &str, small: Cost, large: Cost) {
        let times = format!("{} over {}", seconds(large.wall), seconds(small.wall));
        self.0.judged(&[work, &times, ""], large.wall / small.wall, Some(12.0));
    }
}

/// Makes `srv/small.git`, its clone `current` from `url`, and `srv/super.git` with 50 copies as submodules.
fn small_and_super(rig: &Rig, url: &str) {
    let sandbox = &rig.sandbox;
    sandbox.repository("small", "");
    sandbox.shell(&format!(
        "git clone -q srv/small.git current; git -C current remote set-url origin {url}
         git init -q super; cd super; commit=$(git -C ../current rev-parse HEAD)
         for n in $(seq 50); do
           git config -f .gitmodules submodule.m$n.path m$n; git config -f .gitmodules submodule.m$n.url ../m$n.git
           ln -s small.git ../srv/m$n.git
           git update-index --add --cacheinfo 160000,$commit,m$n
         done
         git add .gitmodules; git commit -qm modules; git clone -q --bare . ../srv/super.git"
    ));
}

fn start_up(rig: &Rig) -> bool {
    let url = rig.server.https("smart/small.git");
    small_and_super(rig, &url);
    let mut ratios = Ratios::new();
    let local = rig.compare_locally("-C current rev-parse --git-dir", 1001);
    ratios.wall("`rev-parse --git-dir`, through the launcher", local, 1.60);
    let list = Work::new(format!("ls-remote {}", rig.server.https("cached/small.git")));
    ratios.wall("`ls-remote`, small repository", rig.compare(&list, 101), 0.60);
    ratios.wall("fetch with nothing new", rig.compare(&Work::new("-C current fetch -q".into()), 51), 0.80);
    let clone = Work::clone_of(&rig.server.https("smart/super.git"), "--recurse-submodules");
    ratios.wall("clone with 50 submodules", rig.compare(&clone, 5), 1.00);
    ratios.0.holds
}

/// The ratio that is no worse than stock, within the spread of the two sets of runs.
fn no_worse([ours, stock]: [Cost; 2]) -> f64 {
    1.0 + ours.spread + stock.spread
}

/// Makes `srv/NAME.git`, with one pack of incompressible files of 1 MiB each.
fn bulky(rig: &Rig, name: &str, mebibytes: usize) {
    rig.sandbox.shell(&format!(
        "git init -q --bare srv/{name}.git; cd srv/{name}.git; git config core.compression 0; git config pack.window 0
         {{ printf 'commit refs/heads/main\\ncommitter Tester <tester@example.com> 1 +0000\\ndata 0\\n'
            for n in $(seq {mebibytes}); do printf 'M 644 inline %s\\ndata 1048576\\n' $n; head -c 1048576 /dev/urandom; done
         }} | git fast-import --quiet --big-file-threshold=1k"
    ));
}

fn large_fetch(rig: &Rig) -> bool {
    bulky(rig, "large", 1024);
    bulky(rig, "tenth", 102);
    let clone =
        |name: &str| Work::clone_of(&rig.server.https(&format!("cached/{name}.git")), "--bare").watched();
    let mut ratios = Ratios::new();
    for version in VERSIONS {
        let (name, setting) = (format!("1 GiB clone, {version}"), format!("http.version={version}"));
        let costs = rig.compare(&clone("large").with(&setting), BULK_RUNS);
        ratios.cpu(&name, costs, no_worse(costs));
        ratios.wall(&name, costs, no_worse(costs));
        ratios.memory(&name, costs, None);
        let tenth = rig.ours_alone(&clone("tenth").with(&setting), 5);
        ratios.growth(&format!("ten times the bytes, {version}"), tenth, costs[0]);
    }
    ratios.0.holds
}

/// What `git https setup` costs where the link is faster than git.
fn with_retries_on(rig: &Rig) -> bool {
    bulky(rig, "large", 1024);
    let clone =
        Work::clone_of(&rig.server.https("cached/large.git"), "--bare").watched().with("http.maxRetries=5");
    let mut ratios = Ratios::new();
    for version in VERSIONS {
        let name = format!("1 GiB clone, {version}, retries on");
        let costs = rig.compare(&clone.clone().with(&format!("http.version={version}")), BULK_RUNS);
        ratios.wall(&name, costs, 1.10);
        ratios.memory(&name, costs, None);
    }
    ratios.0.holds
}

fn large_push(rig: &Rig) -> bool {
    bulky(rig, "large", 1024);
    let push = Work::new(format!("-C srv/large.git push -q {} main", rig.server.https("smart/empty.git")))
        .after("rm -rf srv/empty.git; git init -q --bare srv/empty.git; git -C srv/empty.git config http.receivepack true")
        .watched();
    let mut ratios = Ratios::new();
    for version in VERSIONS {
        let (name, push) =
            (format!("1 GiB push, {version}"), push.clone().with(&format!("http.version={version}")));
        let costs = rig.compare(&push, BULK_RUNS);
        ratios.wall(&name, costs, no_worse(costs));
        ratios.memory(&name, costs, None);
        ratios.with_retries(rig, &name, push);
    }
    ratios.0.holds
}

fn latency(rig: &Rig) -> bool {
    // Larger than the HTTP/2 window, so that its updates count.
    bulky(rig, "large", 512);
    let relay = Relay::start(rig.server.port, Duration::from_millis(100));
    let clone =
        Work::clone_of(&relay.url("cached/large.git"), "--bare").with("http.version=HTTP/2").watched();
    let (name, costs) = ("512 MiB clone, HTTP/2, 100 ms round trip", rig.compare(&clone, BULK_RUNS));
    let mut ratios = Ratios::new();
    ratios.wall(name, costs, no_worse(costs));
    ratios.memory(name, costs, None);
    ratios.0.holds
}

/// Makes `srv/loose.git` with no pack, and returns the number of its objects.
fn loose(rig: &Rig, commits: usize) -> String {
    History { commits, files: 200, seed: 1 }.generate(&rig.sandbox, "loose", "");
    rig.sandbox.shell(
        "cd srv/loose.git; mv objects/pack/*.pack all.pack; rm objects/pack/*; git unpack-objects -q <all.pack
         git update-server-info; git count-objects | cut -d' ' -f1",
    )
}

fn dumb(rig: &Rig) -> bool {
    let objects = loose(rig, 100);
    let relay = Relay::start(rig.server.port, Duration::from_millis(20));
    let costs = rig.compare(&Work::clone_of(&relay.url("dumb/loose.git"), "--bare"), 5);
    let mut ratios = Ratios::new();
    ratios.wall(&format!("dumb clone, {objects} loose objects, 20 ms round trip"), costs, 0.50);
    ratios.0.holds
}

fn many_refs(rig: &Rig) -> bool {
    for (name, count) in [("many", 500_000), ("tenth", 50_000)] {
        rig.sandbox.repository(name, "");
        let commit = rig.sandbox.tip(&format!("srv/{name}.git"), "main");
        let mut refs = format!("# pack-refs with: peeled fully-peeled sorted \n{commit} refs/heads/main\n");
        (0..count).for_each(|number| writeln!(refs, "{commit} refs/pull/{number:07}/head").unwrap());
        rig.sandbox.write(&format!("srv/{name}.git/packed-refs"), refs);
    }
    let mut ratios = Ratios::new();
    for version in [0, 2] {
        let list = |name: &str| {
            Work::new(format!("ls-remote {}", rig.server.https(&format!("cached/{name}.git"))))
                .with(&format!("protocol.version={version}"))
        };
        let (name, costs) = (format!("500,000 refs, v{version}"), rig.compare(&list("many").watched(), 11));
        ratios.wall(&name, costs, 1.00);
        ratios.memory(&name, costs, Some(1.00));
        ratios.with_retries(rig, &name, list("many").watched());
        ratios.growth(
            &format!("ten times the refs, v{version}"),
            rig.ours_alone(&list("tenth"), 11),
            costs[0],
        );
    }
    ratios.0.holds
}

fn round_trips(rig: &Rig) -> bool {
    let sandbox = &rig.sandbox;
    sandbox.repository("small", "");
    loose(rig, 8);
    for (name, size) in [("little", 100), ("much", 2 << 20)] {
        sandbox.git(&format!("clone -q srv/small.git {name}"));
        sandbox.commit(name, size);
    }
    sandbox.shell("cp -r srv/small.git pristine; git clone -q --bare little srv/ahead.git");
    // Far longer than any work at either end, so that one flight is never taken for two.
    let round_trip = Duration::from_millis(300);
    let relay = Relay::start(rig.server.port, round_trip);
    let (small, ahead) = (relay.url("smart/small.git"), relay.url("smart/ahead.git"));
    let push = |from: &str| {
        Work::new(format!("-C {from} push -q {small} main"))
            .after("rm -rf srv/small.git; cp -r pristine srv/small.git")
    };
    let fetch = Work::new(format!("-C behind fetch -q {ahead} main:main"))
        .after("rm -rf behind; cp -r pristine behind");
    let operations = [
        ("`ls-remote`", Work::new(format!("ls-remote {small}"))),
        ("clone", Work::clone_of(&small, "")),
        ("clone, v0", Work::clone_of(&small, "").with("protocol.version=0")),
        ("clone, server without v2", Work::clone_of(&relay.url("v0/small.git"), "")),
        ("fetch", fetch.clone()),
        ("fetch, retries on", fetch.with("http.maxRetries=3")),
        ("small push", push("little")),
        ("2 MiB push", push("much")),
        ("dumb clone", Work::clone_of(&relay.url("dumb/loose.git"), "")),
    ];

    let mut table = Table::new(&["Work", "Connections, ours", "stock", "Round trips, ours", "stock"]);
    for version in VERSIONS {
        for (name, work) in &operations {
            let [ours, stock] = [Helper::Ours, Helper::Stock].map(|helper| {
                relay.reset();
                rig.warm_up(&work.clone().with(&format!("http.version={version}")), helper);
                let counts = relay.connections_and_round_trips();
                std::thread::sleep(round_trip);
                counts
            });
            table.holds &= ours.0 <= stock.0 && ours.1 <= stock.1;
            let cells = [
                format!("{name}, {version}"),
                ours.0.to_string(),
                stock.0.to_string(),
                ours.1.to_string(),
                stock.1.to_string(),
            ];
            table.row(&cells.each_ref().map(String::as_str));
        }
    }
    table.holds
}
