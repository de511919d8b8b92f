//! Runs a case under each helper from the same start, and notes all that can be seen afterwards.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bstr::ByteSlice;
use rustix::process::Signal;

use super::case::{Case, Work};
use super::crowd::{Crowd, RUNTIME_FOLDER};
use super::judge::{Difference, between};
use super::link::{Link, Record, user_refs};
use super::world::{self, is_temporary};
use super::{results, sequence};
use crate::support::backend::Answer;
use crate::support::push_report::{self, Claim};
use crate::support::{Act, Flavor, Kind, Outcome, Sandbox, Server, wait_for};

const HANG_LIMIT: Duration = Duration::from_secs(120);

/// The commits and other objects that the pre-receive hook found to be new. Its refs are under "hooks".
pub const NEW_TO_HOOKS: &str = "what was new to the hooks";

/// What can be seen, by its name. Each line is one fact, and their order means nothing.
pub type Facts = BTreeMap<&'static str, Vec<String>>;

pub struct Side {
    pub facts: Facts,
    /// Of each run that was not killed.
    pub outcomes: Vec<Outcome>,
    pub traffic: Traffic,
}

impl Side {
    /// What all runs printed.
    pub fn output(&self) -> String {
        self.outcomes.iter().flat_map(|outcome| [&*outcome.stdout, &outcome.stderr]).collect()
    }
}

#[derive(Default)]
pub struct Traffic {
    pub requests: usize,
    /// Of the bodies that a push sends, or of the replies that a fetch gets.
    pub bytes: usize,
    pub largest_push: usize,
    /// For each request that had any of the user's refs, how many.
    pub batches: Vec<usize>,
}

pub struct Trial {
    pub case: Case,
    pub before: Facts,
    pub stock: Side,
    pub ours: Side,
    pub link: Record,
    /// What ours said that the server contradicts.
    pub untruths: Vec<String>,
    /// How the commands before it on the same cache have differed from stock's.
    pub earlier: Vec<String>,
    /// What went wrong for the commands beside ours.
    pub harm: Vec<String>,
    /// Objects on the server that the user had not asked to push.
    pub leaks: Vec<String>,
    /// The objects of a clone's reference, one to a line.
    pub borrowed: String,
    /// The size before compression of the new commits, and of the tags that can go only with them.
    pub commit_bytes: usize,
    /// If a fault has ended ours, what comes of each failed run once more, with no further fault.
    pub after_rerun: Option<Side>,
    /// If so, and for a fetch to a depth, what stock leaves after the same fault and one more run. Git counts the
    /// depth from a tag that it finds missing in the second run.
    pub stock_again: Option<Side>,
}

struct Bench<'a> {
    case: &'a Case,
    sandbox: Sandbox,
    server: Server,
    arguments: String,
    /// A tight `http.deadline`, for the first run alone.
    hurry: Mutex<Option<&'a str>>,
}

impl Trial {
    /// A server that dies before its report leaves stock with no status at all.
    pub fn has_server_died(&self) -> bool {
        self.stock.output().contains("unexpected disconnect while reading sideband")
    }

    pub fn run(case: &Case) -> Self {
        let sandbox = Sandbox::new();
        sandbox.shell(&format!("mkdir {RUNTIME_FOLDER}"));
        let flavor = match case.get("http") {
            "1" => Flavor::Http1,
            // NTLM is bound to an HTTP/1.1 connection.
            "2" if !case.has("ntlm") => Flavor::Http2,
            _ => Flavor::Plain,
        };
        let server = Server::start(&sandbox, flavor);
        let url = server.url_as(if case.has("ntlm") { "tester:secret@" } else { "" }, "repo.git");
        let arguments = world::build(&sandbox, case, &url);
        let hurry = Mutex::new(case.has("hurry").then(|| case.get("hurry")));
        let bench = Bench { case, sandbox, server, arguments, hurry };
        let earlier = bench.run_sequence(&url);
        bench.sandbox.shell("mkdir start; cp -a srv $(ls -d work 2>/dev/null) start");
        let mut before = if case.work == Work::Push { bench.observe(&[]) } else { Facts::new() };

        let runs = 1 + usize::from(case.has("twice") && case.work != Work::Clone);
        let mut stock = bench.run_stock(runs, false);
        assert!(
            !stock.output().contains("could not read Username"),
            "the stock helper cannot log in, so this case would prove nothing; use a git whose libcurl has NTLM"
        );
        // A push's only fetch is its negotiation. A cut placed by the pack's size would lie past that reply's end, so
        // the push would go on, and be killed wherever it had come to.
        let reply_size = if case.work == Work::Push { 0 } else { stock.traffic.bytes };
        let run_ours = || bench.run_ours(runs, reply_size);
        let ((ours, link, untruths, had_reached_hooks), harm) = match case.has("beside") {
            true => Crowd::new(case, &bench.sandbox, &bench.server).around(run_ours),
            false => (run_ours(), Vec::new()),
        };
        let (leaks, commit_bytes) = bench.inspect_pushed_objects(&before, &stock, &ours);
        // Ours may also stop at a colleague's push, or where the first of stock's two runs did.
        let on_the_way = bench.sandbox.read("srv/repo.git/colleague") + &bench.sandbox.read("between-runs");
        before.entry("the server's refs").or_default().extend(on_the_way.lines().map(str::to_owned));
        let record = link.record();
        let failures =
            ours.outcomes.iter().zip(&stock.outcomes).filter(|(ours, stock)| ours.code != stock.code).count();
        let after_rerun = (failures > 0 && (!record.hits.is_empty() || case.has("hurry"))).then(|| {
            link.calm_down();
            if case.work == Work::Clone {
                bench.sandbox.remove("work");
            }
            bench.side((0..failures).filter_map(|_| bench.run_once(&link).ok()).collect())
        });
        if had_reached_hooks {
            // The server has answered the run that was killed, so stock's runs are one more too.
            stock = bench.run_stock(runs + 1, true);
            stock.outcomes.remove(0);
            stock.facts.extend(statuses(case, &stock.outcomes));
        }
        let is_redone = after_rerun.is_some() && case.work == Work::Fetch && case.has("depth");
        let stock_again = is_redone.then(|| bench.run_stock_with_faults(reply_size));
        let list = "-C old.git cat-file --batch-all-objects --batch-check='%(objectname)'";
        let borrowed = if case.has("reference") { bench.sandbox.git(list) } else { String::new() };
        bench.sandbox.signal_keepers(Signal::KILL);
        Self {
            case: case.clone(),
            before,
            stock,
            ours,
            link: record,
            untruths,
            earlier,
            harm,
            leaks,
            borrowed,
            commit_bytes,
            after_rerun,
            stock_again,
        }
    }
}

impl Bench<'_> {
    /// Runs the steps of `sequence.rs` under both helpers, on a sound link, and returns every difference.
    fn run_sequence(&self, url: &str) -> Vec<String> {
        let (sandbox, mut complaints) = (&self.sandbox, Vec::new());
        sequence::prepare(sandbox, self.case);
        for (number, (name, step)) in self.case.starting_with("step").enumerate() {
            let mut words = step.split('+');
            let script = sequence::command(words.next().unwrap(), self.case, url, &self.arguments);
            sandbox.shell("[ ! -d work ] || mv work own");
            let runs = [sandbox.script_expecting(&script, Some(false)), sandbox.ours_in_shell(&script)];
            let [stock, ours] = runs.map(|run| {
                let outcome = run.config("http.cache", true).finish();
                wait_for("every process to end", || sandbox.processes().is_empty());
                let side = self.side(vec![outcome]);
                sandbox.remove("work");
                side
            });
            for Difference { aspect, only_stock, only_ours } in between(&stock.facts, &ours.facts) {
                let [only_stock, only_ours] =
                    [only_stock, only_ours].map(|lines| (lines.len(), lines.into_iter().next()));
                complaints
                    .push(format!("{name}, {aspect}: only stock {only_stock:?}, only ours {only_ours:?}"));
            }
            let is_damaged = self
                .case
                .starting_with("step")
                .any(|(_, step)| step.contains("damage") || step.contains("lose"));
            let output = ours.output();
            complaints.extend(
                output.lines().find(|line| line.contains("the cache") && !is_damaged).map(str::to_owned),
            );
            sandbox.shell("[ ! -d own ] || mv own work");
            words
                .enumerate()
                .for_each(|(index, change)| sequence::change(sandbox, change, 1 + number * 2 + index));
        }
        complaints
    }

    fn start_over(&self) {
        self.sandbox.shell("rm -rf srv work; cp -a start/* .");
    }

    /// A run that is killed before its report leaves its own repository as it was, but for the objects that a
    /// partial clone has fetched. So does a first that `is_lost`.
    fn run_stock(&self, runs: usize, is_lost: bool) -> Side {
        self.start_over();
        Link::sound(self.case, &self.server);
        let run = |number: usize| {
            if number > 0 {
                self.sandbox
                    .git("-C srv/repo.git for-each-ref --format='%(refname) %(objectname)' >between-runs");
            }
            if number == 1 && is_lost {
                self.sandbox.shell("mv work lost; cp -a start/work .; cp -a lost/objects work; rm -rf lost");
            }
            self.sandbox.stock(&self.arguments).finish()
        };
        self.side((0..runs).map(run).collect())
    }

    /// And then once without. A fault may make it hang.
    fn run_stock_with_faults(&self, reply_size: usize) -> Side {
        self.start_over();
        Link::faulty(self.case, &self.server, reply_size).call_off_kill();
        self.sandbox.stock(&self.arguments).start().kill_after(HANG_LIMIT / 10);
        Link::sound(self.case, &self.server);
        self.side(vec![self.sandbox.stock(&self.arguments).finish()])
    }

    /// Also returns what was untrue, and whether a run that was killed had got the user's push to the server.
    fn run_ours(&self, runs: usize, reply_size: usize) -> (Side, Link, Vec<String>, bool) {
        self.start_over();
        if self.case.has("moved") {
            self.give_up_before_last_push();
        }
        let link = Link::faulty(self.case, &self.server, reply_size);
        let (mut outcomes, mut untruths, mut had_reached_hooks) = (Vec::new(), Vec::new(), false);
        let mut before_kill = String::new();
        while outcomes.len() < runs {
            match self.run_once(&link) {
                Ok(mut outcome) => {
                    // A fetch prunes, and says so, before it asks for a pack.
                    outcome.stderr.insert_str(0, &std::mem::take(&mut before_kill));
                    untruths.extend(self.untruth(&outcome));
                    if self.case.has("http.resultLog") {
                        untruths.extend(results::untruth(&self.sandbox.read("results"), &outcome));
                    }
                    outcomes.push(outcome);
                }
                Err(stderr) => {
                    before_kill = stderr;
                    had_reached_hooks = self.sandbox.read("srv/repo.git/log").contains("pre-receive");
                }
            }
            link.call_off_kill();
        }
        (self.side(outcomes), link, untruths, had_reached_hooks)
    }

    /// Leaves the partial pack of a run that gave up while the server's main branch was one commit behind.
    fn give_up_before_last_push(&self) {
        let last = self.sandbox.tip("srv/repo.git", "main");
        self.sandbox.git("-C srv/repo.git update-ref refs/heads/main main~");
        let is_cut = AtomicBool::new(false);
        let cut_then_fail = move |head: &mut Answer, mut body: Vec<u8>| {
            if is_cut.load(SeqCst) {
                head.status = 503;
            } else if let Some(start) = body.find("\x01PACK") {
                body.truncate(start + (body.len() - start) * 2 / 3);
                is_cut.store(true, SeqCst);
            }
            body
        };
        self.server.always(Kind::Fetch, Act::rewrite(cut_then_fail));
        self.sandbox.ours(&self.arguments).retries(1).finish();
        self.start_over();
        assert_eq!(self.sandbox.tip("srv/repo.git", "main"), last);
    }

    /// A run that was killed leaves only what it had said.
    fn run_once(&self, link: &Link) -> Result<Outcome, String> {
        let mut run = self.sandbox.ours(&self.arguments).config("http.retryAfter", 0);
        run = run.config("http.maxRetryTime", self.case.longest_wait());
        run = run.env("XDG_RUNTIME_DIR", self.sandbox.path(RUNTIME_FOLDER));
        for (name, value) in self.case.starting_with("http.") {
            run = match (name, value) {
                ("http.resultLog", _) => run.logged(),
                (_, "none") => run.config(name, ""),
                _ => run.config(name, value),
            };
        }
        run = run.config("http.quotaDir", self.sandbox.path("quotas"));
        if let Some(seconds) = self.hurry.lock().unwrap().take() {
            run = run.config("http.deadline", seconds);
        }
        self.sandbox.remove("results");
        let stalled_before = self.server.stalled_replies();
        let mut running = if self.case.has("ntlm") { run.may_hand_over() } else { run }.start();
        let (started, mut is_killed) = (Instant::now(), false);
        while running.child.try_wait().unwrap().is_none() {
            assert!(started.elapsed() < HANG_LIMIT || !running.kill_after(Duration::ZERO), "it hung");
            // Git would go on after a whole reply, and be killed at some point of its own work.
            let is_held = self.case.work == Work::Push || self.server.stalled_replies() > stalled_before;
            if is_held && link.take_kill() {
                std::thread::sleep(Duration::from_millis(150));
                if self.case.work == Work::Push {
                    // A server whose client is gone may die between its hooks, whichever helper that was.
                    self.server.settle();
                }
                is_killed = running.kill_after(Duration::ZERO);
                assert!(is_killed || self.case.work != Work::Push, "the push was not held for its kill");
            }
            std::thread::sleep(Duration::from_millis(3));
        }
        let outcome = running.finish();
        let keepers = || self.sandbox.keepers().len();
        wait_for("every process to end", || self.sandbox.processes().len() <= keepers());
        self.server.settle();
        if is_killed {
            // What git itself leaves when it is killed.
            self.sandbox.shell(match self.case.work {
                Work::Clone => "rm -rf work",
                _ => "find work '(' -name 'tmp_pack_*' -o -name 'shallow*.lock' -o -name 'shallow_*' ')' -delete",
            });
        }
        if is_killed { Err(outcome.stderr) } else { Ok(outcome) }
    }

    fn side(&self, outcomes: Vec<Outcome>) -> Side {
        let pushes = self.server.seen_of(Kind::Push);
        let sizes = || pushes.iter().map(|request| request.body.len());
        let traffic = Traffic {
            requests: self.server.seen().len(),
            bytes: if self.case.work == Work::Push {
                sizes().sum()
            } else {
                self.server.bytes_sent() as usize
            },
            largest_push: sizes().max().unwrap_or(0),
            batches: pushes
                .iter()
                .map(|request| user_refs(request).len())
                .filter(|count| *count > 0)
                .collect(),
        };
        Side { facts: self.observe(&outcomes), outcomes, traffic }
    }

    fn observe(&self, outcomes: &[Outcome]) -> Facts {
        let fsck = "git fsck --strict --no-dangling --no-progress 2>&1 | grep -v ^notice:";
        let refs = "git for-each-ref --format='%(refname) %(objectname) %(symref)'";
        let objects = "git cat-file --batch-all-objects --batch-check='%(objectname)'";
        // A certificate has the time in it.
        let without_certificates =
            format!("{objects} | grep -vxFf /dev/fd/3 3<<EOF\n$(cat certificates)\nEOF\n:");
        let in_work = [
            ("refs", refs),
            ("HEAD", "cat HEAD"),
            ("FETCH_HEAD", "cat -n FETCH_HEAD"),
            ("shallow", "cat shallow"),
            ("config", "cat config"),
            ("objects", objects),
            (
                "promised objects",
                "for p in objects/pack/*.promisor; do git show-index <${p%.*}.idx | cut -d' ' -f2; done | sort -u",
            ),
            ("fsck", fsck),
        ];
        let on_server = [
            ("the server's refs", refs),
            ("the server's HEAD", "cat HEAD"),
            ("the server's shallow", "cat shallow"),
            ("the server's objects", &without_certificates),
            ("the server's fsck", fsck),
            ("hooks", "cat log reviews"),
        ];
        let left = "find work tmp home/.cache '(' -name 'tmp_*' -o -name '*.temp' -o -name '*.keep' -o -name '*.lock' \
                    -o -name '*.part' -o -path '*/pushes/*' -o -path 'tmp/*' ')' ! -path 'tmp/git-remote-https-*' |
                    sed 's/tmp_pack_.*/tmp_pack_/'";
        let places = [
            ("cd work/.git || cd work", &in_work[..]),
            ("cd srv/repo.git", if self.case.work == Work::Push { &on_server } else { &[] }),
            (":", &[("files left behind", left)]),
        ];
        let (mut script, mut names) =
            ("exec 2>/dev/null; set +e; export GIT_NO_LAZY_FETCH=1\n".to_owned(), Vec::new());
        for (enter, questions) in places {
            for (name, question) in questions {
                script += &format!("({{ {enter}; }} && {{ {question}; }}); echo ====\n");
                names.push(*name);
            }
        }
        let output = self.sandbox.shell(&script);
        let answers =
            output.split("====").map(|text| text.trim().lines().map(|line| line.trim().into()).collect());
        let mut facts: Facts = names.into_iter().zip(answers).collect();
        if let Some(refs) = facts.get_mut("the server's refs") {
            let temporary = refs.extract_if(.., |line| is_temporary(line)).collect();
            facts.insert("temporary refs", temporary);
        }
        if let Some(log) = facts.get_mut("hooks") {
            let new = log.extract_if(.., |line| line.starts_with("new-")).collect();
            facts.insert(NEW_TO_HOOKS, new);
        }
        facts.extend(statuses(self.case, outcomes));
        facts
    }

    fn untruth(&self, outcome: &Outcome) -> Option<String> {
        if self.case.work != Work::Push || self.case.has("dry-run") {
            return None;
        }
        let list = |place: &str| {
            self.sandbox.git(&format!("-C {place} for-each-ref --format='%(refname) %(objectname)'"))
        };
        let (local, remote) = (list("work"), list("srv/repo.git"));
        let find = |list: &str, name: &str| {
            list.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(' ')?.to_owned()))
        };
        push_report::untruth(outcome, |name, status| match status.source.as_str() {
            // Only a second run can find a review that is not its own.
            _ if name.starts_with("refs/for/") && status.claim() == Claim::Rejected => {
                self.sandbox.exists("srv/repo.git/reviews")
                    && !self.case.has("twice")
                    && !self.case.has("kill")
            }
            _ if name.starts_with("refs/for/") => self.sandbox.exists("srv/repo.git/reviews"),
            "" | "(delete)" => {
                let was_there = || !self.sandbox.tip("start/srv/repo.git", name).is_empty();
                find(&remote, name).is_none()
                    && (status.claim() == Claim::Pushed
                        || was_there() && !self.case.has("twice") && !self.case.has("kill"))
            }
            // Git moves a remote-tracking ref once the ref that it tracks is pushed.
            source if source.starts_with("refs/remotes/") => status.claim() == Claim::Pushed,
            source => {
                find(&remote, name) == find(&local, source).or_else(|| Some(self.sandbox.tip("work", source)))
            }
        })
    }

    /// The objects that went to the server unasked, and the size of the commits that are new to it.
    fn inspect_pushed_objects(&self, before: &Facts, stock: &Side, ours: &Side) -> (Vec<String>, usize) {
        if self.case.work != Work::Push {
            return (Vec::new(), 0);
        }
        let statuses = stock.outcomes.iter().flat_map(push_report::parse);
        let sources =
            statuses.map(|(_, status)| status.source).filter(|source| !matches!(&**source, "" | "(delete)"));
        self.sandbox.write("sources", sources.map(|source| source + "\n").collect::<String>());
        let asked = self.sandbox.git(
            "-C work rev-list --objects --no-object-names --missing=allow-any --ignore-missing --stdin <sources |
             git -C work cat-file --batch-check",
        );
        let set = |facts: &Facts, name: &str| facts[name].iter().cloned().collect::<BTreeSet<String>>();
        let mut known = &set(before, "the server's objects") | &set(&stock.facts, "the server's objects");
        let old = set(before, "the server's objects");
        // A temporary branch cannot hold a tag, and these pushes cannot leave their tags to a later batch.
        let tags_must_stay = self.case.has("http.pushPartRef")
            && ["atomic", "signed", "option"].iter().any(|name| self.case.has(name));
        let mut commit_bytes = 0;
        for [id, kind, size] in
            asked.lines().filter_map(|line| <[&str; 3]>::try_from(Vec::from_iter(line.split(' '))).ok())
        {
            let must_stay = kind == "commit" || (kind == "tag" && tags_must_stay);
            commit_bytes += if must_stay && !old.contains(id) { size.parse().unwrap() } else { 0 };
            known.insert(id.to_owned());
        }
        let users = &set(&ours.facts, "the server's objects") & &set(&ours.facts, "objects");
        (users.difference(&known).cloned().collect(), commit_bytes)
    }
}

fn statuses(case: &Case, outcomes: &[Outcome]) -> Facts {
    let (mut codes, mut statuses) = (Vec::new(), Vec::new());
    for (run, outcome) in outcomes.iter().enumerate() {
        codes.push(format!("run {run}: {:?}", outcome.code));
        if case.has("refusal") {
            codes.extend(outcome.stderr.lines().rfind(|line| line.starts_with("fatal:")).map(str::to_owned));
        }
        if case.work == Work::Push {
            let refs = push_report::parse(outcome);
            statuses.extend(refs.iter().map(|(name, status)| format!("run {run}: {name} {}", status.words)));
        } else {
            let lines = outcome.stderr.lines().filter(|line| line.contains(" -> "));
            statuses.extend(lines.map(|line| format!("run {run}: {line}")));
        }
    }
    Facts::from([("exit status", codes), ("each ref's status", statuses)])
}
