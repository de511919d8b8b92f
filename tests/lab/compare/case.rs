//! What a case is made of. A case is a seed and a set of named choices, each of which can be left out by
//! itself. That is what lets a failing case shrink, and one command line replay it.

use std::collections::BTreeMap;
use std::fmt;

use super::{logins, sequence};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    Clone,
    Fetch,
    Push,
    /// The family of `logins`, which has a table of its own.
    Logins,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    /// Decides the content of the history.
    pub seed: u64,
    pub work: Work,
    choices: BTreeMap<String, String>,
}

const ALL: &[Work] = &[Work::Clone, Work::Fetch, Work::Push];
const READS: &[Work] = &[Work::Clone, Work::Fetch];
const CLONE: &[Work] = &[Work::Clone];
const FETCH: &[Work] = &[Work::Fetch];
const PUSH: &[Work] = &[Work::Push];

/// A fault's value is `WHAT@REQUEST`, where the requests that carry or ask for a pack count from 1, and the
/// others from `a`.
const READ_FAULTS: &str =
    "429 408 500 502 503 504 busy close reset goaway cut5 cut12 cut30 cut30 cut60 cut60 cut95 flip40 flip90";
const PUSH_FAULTS: &str = "429 408 500 502 503 504 busy close reset goaway early-reset early-502 cut5 \
                           408-done 502-done 504-done close-done 408-working 504-working close-working";
const REQUESTS: &str = "1 1 1 1 2 2 3 4 6 a b";

/// The name, the work that it suits, in how many cases of 100 it is made, and its values.
const CHOICES: &[(&str, &[Work], u32, &str)] = &[
    // The history.
    ("hash", ALL, 20, "sha256"),
    ("commits", ALL, 40, "40 40 90"),
    ("messages", ALL, 20, "long"),
    ("merges", ALL, 50, "yes"),
    ("dates", ALL, 30, "skewed backwards"),
    ("tags", ALL, 55, "annotated nested long"),
    ("odd-tags", ALL, 25, "yes"),
    ("refs", ALL, 15, "60 60 250"),
    ("large-file", ALL, 40, "edited renamed growing"),
    ("similar-files", ALL, 40, "copies alike-paths"),
    // The server.
    ("store", ALL, 50, "loose bitmaps shallow half-fresh"),
    ("filters", READS, 30, "no"),
    ("protocol", ALL, 30, "0 0 1"),
    ("http", ALL, 40, "1 2"),
    ("server", PUSH, 35, "empty"),
    ("offers", PUSH, 10, "no-offset-deltas no-thin"),
    // The starting repository, and the command.
    ("start", FETCH, 65, "empty shallow partial reference diverged"),
    ("start", PUSH, 55, "loose shallow partial reference behind diverged"),
    ("layout", CLONE, 55, "--bare --mirror --single-branch --branch=topic --no-tags"),
    ("depth", CLONE, 25, "--depth=1 --depth=5 --shallow-exclude=topic --shallow-since=1600000500"),
    ("depth", FETCH, 25, "--depth=2 --deepen=3 --unshallow"),
    ("filter", CLONE, 25, "blob:none tree:0 blob:limit=8k"),
    ("reference", CLONE, 20, "yes"),
    ("refspecs", FETCH, 50, "main tags prune no-tags fork"),
    ("refspecs", PUSH, 80, "all all mirror mirror tags tags follow-tags mixed mixed review"),
    ("force", PUSH, 45, "--force --force --force-with-lease"),
    ("atomic", PUSH, 15, "yes"),
    ("option", PUSH, 15, "yes"),
    ("signed", PUSH, 8, "yes"),
    ("dry-run", PUSH, 2, "yes"),
    ("negotiate", PUSH, 6, "yes"),
    ("twice", ALL, 15, "yes"),
    // The server's rules.
    ("rule", PUSH, 45, "commit commit file ref committer waived namespace few-refs"),
    ("update-rule", PUSH, 20, "topic secret"),
    ("deny-deletes", PUSH, 15, "yes"),
    ("deny-rewrites", PUSH, 15, "yes"),
    ("shallow-updates", PUSH, 15, "yes"),
    ("colleague", PUSH, 15, "main topic"),
    ("ntlm", PUSH, 6, "yes"),
    ("refusal", READS, 4, "400 413"),
    // Our settings.
    ("http.maxRetries", ALL, 80, "5"),
    ("http.maxRetryTime", READS, 8, "1"),
    ("http.resume", READS, 5, "false"),
    ("http.resumeDir", READS, 10, "none"),
    ("http.persist", ALL, 15, "30 30s 1m"),
    ("http.postBuffer", ALL, 15, "1"),
    ("http.pushPartSize", PUSH, 80, "auto auto auto 12k 30k 30kB 60KiB 90m"),
    ("http.pushPartRef", PUSH, 15, "refs/heads/tmp"),
    // The link, which only our helper meets.
    ("limit", PUSH, 50, "413 413 input 400 500 502 504 reset"),
    ("chunked", ALL, 8, "400 411 500 502"),
    ("most-refs", PUSH, 15, "500 silent partly"),
    ("gzip", READS, 20, "400 415"),
    ("anonymous", READS, 12, "limited challenged"),
    ("after-cut", READS, 12, "302 307 511 page expiry expiry"),
    ("poor", READS, 70, "silent-discovery silent-fetch crawl"),
    ("large-packs", READS, 25, "cut cut cut cut end-early cut-early 500 502 504"),
    ("most-wants", READS, 50, "413 408"),
    ("moved", READS, 15, "yes"),
    ("kill", ALL, 15, "1 2 3 5 2-done 4-done"),
];

/// More of our settings. They are drawn after the faults, so that an old seed keeps its other choices.
const FLEET_CHOICES: &[(&str, u32, &str)] = &[
    ("http.maxRate", 12, "200/s 3000/m"),
    ("http.maxTransfers", 20, "1 1 2"),
    ("http.deadline", 20, "100 1m40s"),
    ("http.resultLog", 50, "yes"),
    ("http.cache", 15, "true on"),
];
/// In seconds. Each ends some commands at one point of their work, and lets others finish.
const TIGHT_DEADLINES: &str = "0.05 0.1 0.15 0.2 0.3 0.4 0.6 0.9";

/// What happens to the slow ones among the commands beside a case's own. See `crowd.rs`.
const BESIDE: &str = "running stopped stopped killed killed";
/// Bounds each watch of the refs. A slow hook takes a tenth of it.
const LONGEST_WAIT_SECONDS: &str = "3";

impl Case {
    pub fn generate(seed: u64, work: Option<Work>) -> Self {
        let mut random = fastrand::Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let drawn = [Work::Clone, Work::Fetch, Work::Push, Work::Push][random.usize(..4)];
        let mut case = Self { seed, work: work.unwrap_or(drawn), choices: BTreeMap::new() };
        let mut draw = |percent: u32, values: &str| {
            let values: Vec<&str> = values.split_whitespace().collect();
            (random.u32(..100) < percent).then(|| values[random.usize(..values.len())].to_owned())
        };
        for (name, percent, values) in case.work.choices() {
            case.choices.extend(draw(percent, values).map(|value| (name.to_string(), value)));
        }
        if case.work == Work::Logins {
            return case.without_the_unfair();
        }
        let faults = if case.work == Work::Push { PUSH_FAULTS } else { READ_FAULTS };
        for (number, percent) in [(1, 60), (2, 35), (3, 15)] {
            if let Some((what, request)) = draw(percent, faults).zip(draw(100, REQUESTS)) {
                case.choices.insert(format!("fault{number}"), format!("{what}@{request}"));
            }
        }
        let is_crowded = case.has("http.persist") && draw(30, "yes").is_some();
        for (name, percent, values) in FLEET_CHOICES {
            case.choices.extend(draw(*percent, values).map(|value| (name.to_string(), value)));
        }
        if is_crowded { case.in_a_crowd() } else { case }.without_the_unfair()
    }

    /// The same with `http.persist`, and other commands beside its own.
    pub fn in_a_crowd(mut self) -> Self {
        let values = Vec::from_iter(BESIDE.split(' '));
        let beside = values[fastrand::Rng::with_seed(self.seed).usize(..values.len())];
        self.choices.extend([("http.persist".into(), "30".into()), ("beside".into(), beside.into())]);
        self
    }

    /// The same with a deadline that the command may well meet, and no other mishap.
    pub fn in_a_hurry(mut self) -> Self {
        let values = Vec::from_iter(TIGHT_DEADLINES.split(' '));
        let deadline = values[fastrand::Rng::with_seed(self.seed).usize(..values.len())];
        self.choices.insert("hurry".into(), deadline.into());
        self.without_the_unfair()
    }

    /// A clone or a first fetch with `http.cache`, after other commands on the same cache. See `sequence.rs`.
    pub fn after_a_sequence(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut case =
            Self::generate(seed, Some(if random.u32(..4) == 0 { Work::Fetch } else { Work::Clone }));
        case.choices.extend([("http.cache".into(), "true".into())]);
        case.choices.extend((case.work == Work::Fetch).then(|| ("start".into(), "empty".into())));
        case.choices.extend(sequence::draw(&mut random));
        // These have the cache passed over, so they are made rarer.
        for name in ["reference", "moved", "beside"].into_iter().filter(|_| random.u32(..4) > 0) {
            case.choices.remove(name);
        }
        case.without_the_unfair()
    }

    /// Leaves out the choices under which our helper promises nothing.
    fn without_the_unfair(mut self) -> Self {
        if self.work == Work::Logins {
            let idle = Vec::from_iter(
                logins::NEEDS.iter().filter(|(needed, _)| !self.has(needed)).flat_map(|(_, names)| *names),
            );
            self.choices.retain(|name, _| !idle.contains(&&name.as_str()));
            return self;
        }
        let (retries, size) = (self.has("http.maxRetries"), self.get("http.pushPartSize").to_owned());
        let names_its_limit = matches!(self.get("limit"), "413" | "input");
        let has_edge = self.has("depth")
            || self.get("store") == "shallow"
            || self.starting_with("step").any(|(_, step)| sequence::has_depth(step));
        let unfair = [
            // Git's server then sends its sections in an order that git itself refuses.
            (has_edge && self.get("offer") == "allowRefInWant", &["offer"][..]),
            // Stock meets the link too, once it has taken over.
            (self.has("ntlm"), &["fault1", "fault2", "fault3", "limit", "chunked", "most-refs", "kill"]),
            // The first crashes stock, and under the second our helper would not serve all of the command.
            (self.has("ntlm"), &["http.postBuffer", "negotiate"]),
            (matches!(&*size, "" | "90m") || !(names_its_limit || retries), &["limit"]),
            (size != "auto" || !retries, &["most-refs"]),
            (!retries && self.get("chunked") != "411", &["chunked"]),
            (!retries, &["gzip", "anonymous", "after-cut", "poor"]),
            (self.has("http.resume"), &["after-cut"]),
            (!retries || self.has("http.resume") || self.has("refusal"), &["large-packs", "most-wants"]),
            // Only these can be asked for a few refs at a time.
            (self.get("refs") != "250" || !matches!(self.get("depth"), "" | "--depth=1"), &["most-wants"]),
            (self.has("depth") && self.get("start") == "shallow", &["most-wants"]),
            // Without filters and objects by id, nothing smaller than one commit's files can be asked for.
            (
                self.get("large-packs") != "cut" && (self.has("filters") || self.has("protocol")),
                &["large-packs"],
            ),
            // A pack that never starts costs three of the five retries.
            (
                self.has("large-packs") && self.get("large-packs") != "cut",
                &["fault2", "fault3", "after-cut", "anonymous", "poor"],
            ),
            // A portal may cost three of the five retries, if the cut has left nothing to keep.
            (self.has("after-cut"), &["fault2", "fault3"]),
            // Without that setting, this would be a slow wait.
            (!self.has("http.maxRetryTime"), &["poor"]),
            // The last words are compared, and so must be about the refusal.
            (
                self.has("refusal"),
                &["fault1", "fault2", "fault3", "chunked", "kill", "anonymous", "after-cut"],
            ),
            // The earlier run's partial pack must be for a later run to use.
            (
                !retries || ["http.resume", "http.resumeDir", "refusal"].iter().any(|name| self.has(name)),
                &["moved"],
            ),
            (!self.has("http.persist"), &["beside"]),
            // The second connection would be one too many.
            (self.get("http.maxTransfers") == "1", &["poor"]),
            // A second run must meet what the first has left, and nothing else.
            (
                self.has("hurry"),
                &["fault1", "fault2", "fault3", "kill", "twice", "colleague", "refusal", "moved"],
            ),
            (self.has("hurry"), &["beside", "ntlm", "http.deadline"]),
            // Git refuses a second run before it starts any helper.
            (self.get("depth") == "--unshallow", &["twice"]),
            // No commit is left, at which the server dies without a word.
            (
                self.get("depth") == "--shallow-exclude=topic" && self.get("layout") == "--branch=topic",
                &["layout"],
            ),
            // A second run would see the colleague's push, which stock's only run did not.
            (self.has("colleague"), &["kill"]),
            // Git itself then starts one lazy fetch inside another, without end.
            (
                self.get("store") == "shallow" && (self.has("filter") || self.get("start") == "partial"),
                &["odd-tags", "filters"],
            ),
            // As it does after a sequence has made such tags.
            (self.get("store") == "shallow" && self.starting_with("step").next().is_some(), &["filter"]),
        ];
        for name in unfair.into_iter().filter(|(is_unfair, _)| *is_unfair).flat_map(|(_, names)| names) {
            self.choices.remove(*name);
        }
        self
    }

    /// The reverse of `to_string`.
    pub fn parse(words: &[&str]) -> Option<Self> {
        let [seed, work, choices @ ..] = words else {
            return None;
        };
        let work = Work::parse(work)?;
        let is_known = |name: &str| {
            name.starts_with("fault")
                || ["beside", "hurry", "offer", "fsck"].contains(&name)
                || name.starts_with("step")
                || FLEET_CHOICES.iter().any(|choice| choice.0 == name)
                || work.choices().iter().any(|choice| choice.0 == name)
        };
        let parse = |word: &&str| {
            let (name, value) = word.split_once('=').filter(|(name, _)| is_known(name))?;
            Some((name.to_owned(), value.to_owned()))
        };
        let choices = choices.iter().map(parse).collect::<Option<_>>()?;
        Some(Self { seed: seed.parse().ok()?, work, choices })
    }

    /// Empty for a choice that was not made.
    pub fn get(&self, name: &str) -> &str {
        self.choices.get(name).map_or("", String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.choices.contains_key(name)
    }

    pub fn starting_with(&self, prefix: &str) -> impl Iterator<Item = (&str, &str)> {
        let choices = self.choices.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        choices.filter(move |(name, _)| name.starts_with(prefix))
    }

    pub fn without(&self, name: &str) -> Self {
        let mut case = self.clone();
        case.choices.remove(name);
        case.without_the_unfair()
    }

    /// Whether the user has a credential helper, which signs each login afresh.
    pub fn has_login(&self) -> bool {
        self.get("anonymous") == "limited" || self.get("after-cut") == "expiry"
    }

    /// The value of `http.maxRetryTime`.
    pub fn longest_wait(&self) -> &str {
        Some(self.get("http.maxRetryTime")).filter(|time| !time.is_empty()).unwrap_or(LONGEST_WAIT_SECONDS)
    }

    /// `http.pushPartSize` in bytes, if it is a size.
    pub fn part_size(&self) -> Option<usize> {
        let value = self.get("http.pushPartSize");
        let units = [("k", 1 << 10), ("KiB", 1 << 10), ("kB", 1000), ("m", 1 << 20)];
        units.iter().find_map(|(unit, bytes)| Some(value.strip_suffix(unit)?.parse::<usize>().ok()? * bytes))
    }

    /// The largest request that the link lets through.
    pub fn size_limit(&self) -> Option<usize> {
        self.has("limit").then(|| self.part_size().unwrap_or(40 << 10))
    }
}

impl Work {
    pub fn parse(word: &str) -> Option<Self> {
        ALL.iter().copied().chain([Self::Logins]).find(|work| work.name() == word)
    }

    fn choices(self) -> Vec<(&'static str, u32, &'static str)> {
        let suiting = CHOICES.iter().filter(|choice| choice.1.contains(&self));
        match self {
            Self::Logins => logins::CHOICES.into(),
            _ => suiting.map(|&(name, _, percent, values)| (name, percent, values)).collect(),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Clone => "clone",
            Self::Fetch => "fetch",
            Self::Push => "push",
            Self::Logins => "logins",
        }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.seed, self.work.name())?;
        self.choices.iter().try_for_each(|(name, value)| write!(f, " {name}={value}"))
    }
}
