//! One nginx, and the same git command timed under each helper.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::Helper;
use crate::support::Sandbox;
use crate::support::daemons::{Daemon, nginx};
use crate::table::median;

const SYSTEM_BUNDLE: &str = "/etc/ssl/certs/ca-certificates.crt";
const SAMPLE_EVERY: Duration = Duration::from_millis(5);

/// Under `/cached/`, the backend answers each request once, so that its work is not measured.
/// Under `/v0/`, it never hears of protocol v2. `/private/` wants a login from the file `users`.
const LOCATIONS: &str = "location ~ ^/v0(/.*) { fastcgi_pass backend; fastcgi_pass_request_headers off; }
location ~ ^/private(/.*) { auth_basic test; auth_basic_user_file ../users; fastcgi_pass backend; fastcgi_buffering off; }
location ~ ^/cached(/.*) {
    fastcgi_pass backend; fastcgi_cache replies; fastcgi_cache_methods POST; fastcgi_cache_valid 200 1d;
    fastcgi_cache_key $request_uri|$http_git_protocol|$request_body; client_body_in_single_buffer on;
    fastcgi_ignore_headers Cache-Control Expires; fastcgi_max_temp_file_size 4000m;
}";

pub struct Rig {
    pub server: Daemon,
    pub sandbox: Sandbox,
    /// The `git` that `git https enable` makes, whose own cost counts against us.
    launcher: PathBuf,
}

/// A git command, and what must be done before each run of it.
#[derive(Clone)]
pub struct Work {
    arguments: String,
    preparation: String,
    is_watched: bool,
}

/// Seconds and bytes. The last two are the helper's own, and are known only for watched work.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub wall: f64,
    /// For a median: half of the wall times lie within this share of it.
    pub spread: f64,
    pub cpu: f64,
    pub memory: f64,
}

impl Work {
    pub fn new(arguments: String) -> Self {
        Self { arguments, preparation: String::new(), is_watched: false }
    }

    pub fn clone_of(url: &str, flags: &str) -> Self {
        Self::new(format!("clone -q {flags} {url} clone")).after("rm -rf clone")
    }

    pub fn after(self, preparation: &str) -> Self {
        Self { preparation: preparation.to_owned(), ..self }
    }

    pub fn with(self, setting: &str) -> Self {
        Self { arguments: format!("-c {setting} {}", self.arguments), ..self }
    }

    pub fn watched(self) -> Self {
        Self { is_watched: true, ..self }
    }
}

impl Rig {
    pub fn start() -> Self {
        let sandbox = Sandbox::new();
        let cache = format!(
            "fastcgi_cache_path {} keys_zone=replies:1m inactive=1d use_temp_path=off;",
            sandbox.path("cache")
        );
        let server = nginx(&sandbox, &cache, LOCATIONS);
        let command = sandbox.programs.join("git-https");
        sandbox.shell(&format!(
            "cat {SYSTEM_BUNDLE} pki/ca.pem >bundle.pem; git config --global http.sslCAInfo $PWD/bundle.pem
             mkdir bin; PATH=$PWD/bin:$PATH {} enable --dir $PWD/bin",
            command.display()
        ));
        Self { launcher: sandbox.path("bin/git").into(), server, sandbox }
    }

    /// Medians for ours and for the stock helper, which take turns.
    pub fn compare(&self, work: &Work, runs: usize) -> [Cost; 2] {
        self.alternate([(work, Helper::Ours), (work, Helper::Stock)], runs)
    }

    pub fn alternate(&self, sides: [(&Work, Helper); 2], runs: usize) -> [Cost; 2] {
        sides.into_iter().for_each(|(work, helper)| self.warm_up(work, helper));
        self.take_turns(sides, runs)
    }

    /// The launcher against plain git, for a command that starts no helper.
    pub fn compare_locally(&self, arguments: &str, runs: usize) -> [Cost; 2] {
        let work = Work::new(arguments.into());
        self.take_turns([(&work, Helper::Ours), (&work, Helper::Stock)], runs)
    }

    fn take_turns(&self, sides: [(&Work, Helper); 2], runs: usize) -> [Cost; 2] {
        let mut costs = [Vec::new(), Vec::new()];
        for run in 0..runs {
            // Each goes first as often as the other.
            for side in [run % 2, 1 - run % 2] {
                costs[side].push(self.once(sides[side].0, sides[side].1));
            }
        }
        costs.map(|costs| medians(&costs))
    }

    pub fn ours_alone(&self, work: &Work, runs: usize) -> Cost {
        self.warm_up(work, Helper::Ours);
        medians(&(0..runs).map(|_| self.once(work, Helper::Ours)).collect::<Vec<_>>())
    }

    /// Fills the caches, and proves that the helper meant is the one that runs.
    pub fn warm_up(&self, work: &Work, helper: Helper) {
        self.sandbox.shell(&work.preparation);
        let script = format!("exec {} {} >/dev/null", self.git(helper).display(), work.arguments);
        self.sandbox.script_expecting(&script, Some(helper == Helper::Ours)).succeeds();
    }

    fn once(&self, work: &Work, helper: Helper) -> Cost {
        if !work.preparation.is_empty() {
            self.sandbox.shell(&work.preparation);
        }
        let mut command: Command = self.sandbox.command(self.git(helper));
        command.args(work.arguments.split_whitespace()).stdin(Stdio::null()).stdout(Stdio::null());
        let started = Instant::now();
        let mut child = command.spawn().unwrap();
        let id = child.id();
        std::thread::scope(|scope| {
            let watcher = work.is_watched.then(|| scope.spawn(move || watch_helper(id)));
            assert!(child.wait().unwrap().success(), "git {} failed", work.arguments);
            let wall = started.elapsed().as_secs_f64();
            Cost { wall, ..watcher.map(|watcher| watcher.join().unwrap()).unwrap_or_default() }
        })
    }

    fn git(&self, helper: Helper) -> &PathBuf {
        if helper == Helper::Ours { &self.launcher } else { &self.sandbox.git }
    }
}

fn medians(costs: &[Cost]) -> Cost {
    let of = |part: fn(&Cost) -> f64| median(costs.iter().map(part));
    let wall = of(|cost| cost.wall);
    let spread = median(costs.iter().map(|cost| (cost.wall / wall - 1.0).abs()));
    Cost { wall, spread, cpu: of(|cost| cost.cpu), memory: of(|cost| cost.memory) }
}

/// Samples the helper below `git` until it ends. The usual `rusage` would add the gits that it starts.
pub fn watch_helper(git: u32) -> Cost {
    let helper = loop {
        assert!(
            read(git, "stat").is_some_and(|stat| !stat.contains(") Z ")),
            "git ended before its helper was seen"
        );
        if let Some(helper) = find_helper(git) {
            break helper;
        }
        std::thread::sleep(Duration::from_millis(1));
    };
    let mut cost = Cost::default();
    while let (Some(stat), Some(status)) = (read(helper, "stat"), read(helper, "status")) {
        let ticks = stat.rsplit(')').next().unwrap().split_whitespace().skip(11).take(2);
        cost.cpu = ticks.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0;
        if let Some(peak) = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1) {
            cost.memory = peak.parse::<f64>().unwrap() * 1024.0;
        }
        std::thread::sleep(SAMPLE_EVERY);
    }
    cost
}

/// One that a git has started. Under `git https run`, the helper's program runs before that too.
fn find_helper(process: u32) -> Option<u32> {
    let children = read(process, &format!("task/{process}/children"))?;
    let is_git = read(process, "comm")? == "git\n";
    let is_helper =
        |child: &u32| is_git && read(*child, "comm").is_some_and(|name| name.starts_with("git-remote-http"));
    let mut children = children.split_whitespace().filter_map(|child| child.parse().ok());
    children.find_map(|child| Some(child).filter(is_helper).or_else(|| find_helper(child)))
}

pub fn read(process: u32, file: &str) -> Option<String> {
    std::fs::read_to_string(format!("/proc/{process}/{file}")).ok()
}
