//! `http.cache` on a sound cache. `scripts/compare SEED COUNT cache` checks many more sequences against stock.

use rustix::process::Signal;

use crate::result_log::fields;
use crate::support::history::{History, fingerprint};
use crate::support::{Act, End, Flavor, Kind, Outcome, Run, Sandbox, Server, packet, wait_for};

pub const CLONES: &str = "home/.cache/git-remote-https/clones";
pub const SERVED: &str = "http/cache-bytes";

/// A server with some history, and a user who has the cache on.
pub struct Site {
    pub sandbox: Sandbox,
    pub server: Server,
    pub url: String,
}

impl Site {
    pub fn new() -> Self {
        let sandbox = Sandbox::new();
        History { commits: 50, files: 40, seed: 1 }.generate(&sandbox, "repo", "");
        sandbox.git("config --global http.cache true");
        let server = Server::start(&sandbox, Flavor::Plain);
        Self { url: server.url("repo.git"), sandbox, server }
    }

    /// With an entry for a full clone.
    pub fn warm() -> Self {
        let site = Self::new();
        site.clone("").succeeds().traces("http/cache-filled");
        site
    }

    pub fn clone(&self, flags: &str) -> Run<'_> {
        self.sandbox.remove("copy");
        self.sandbox.ours(&format!("clone {flags} {} copy", self.url))
    }

    pub fn add_commit(&self) {
        self.sandbox.shell(
            "cd srv/repo.git; file=$(git rev-parse main | git hash-object -w --stdin)
             tree=$({ git ls-tree main | grep -v news; printf '100644 blob %s\\tnews\\n' $file; } | git mktree)
             git update-ref refs/heads/main $(git commit-tree -m more -p main $tree)",
        );
    }

    /// Clones under both helpers, and returns our bytes over stock's.
    #[track_caller]
    pub fn clone_as_stock(&self, flags: &str) -> (f64, Outcome) {
        self.server.behave();
        self.sandbox.remove("stock");
        self.sandbox.stock(&format!("clone {flags} {} stock", self.url)).succeeds();
        let by_stock = self.server.bytes_sent() as f64;
        self.server.behave();
        let outcome = self.clone(flags).succeeds();
        // The objects may be in more packs.
        let [ours, stock] = ["copy", "stock"].map(|name| {
            let facts = fingerprint(&self.sandbox, name);
            let others = facts.lines().filter(|line| !line.starts_with("promisor packs"));
            (facts.contains("promisor packs: 0"), String::from_iter(others))
        });
        assert_eq!(ours, stock, "{flags}");
        self.sandbox.assert_clean("copy");
        (self.server.bytes_sent() as f64 / by_stock, outcome)
    }

    #[track_caller]
    pub fn hits(&self, flags: &str) {
        let (cost, outcome) = self.clone_as_stock(flags);
        outcome.traces(SERVED).never_says("warning");
        assert!(cost < 0.1, "{cost} for {flags}");
    }

    /// The shape of each entry.
    pub fn entries(&self) -> String {
        self.sandbox.shell(&format!("ls {CLONES} | cut -d. -f2 | sort | xargs"))
    }
}

#[test]
fn a_second_clone_brings_only_what_is_new_and_shares_no_file() {
    let site = Site::warm();
    site.add_commit();
    site.hits("");
    assert_eq!(site.sandbox.shell("find copy -type f -links +1 -o -name alternates"), "");
    site.clone("--progress").logged().succeeds().says("From the cache: ");
    assert!(fields(&site.sandbox, "bytes_cached")[0].as_u64().unwrap() > 100_000);
    site.sandbox.remove(CLONES);
    site.sandbox.assert_clean("copy");
}

#[test]
fn each_kind_of_clone_builds_on_a_full_entry_and_keeps_its_own() {
    let site = Site::warm();
    for flags in ["--single-branch", "--depth=1", "--mirror -c protocol.version=0", "--filter=blob:none"] {
        site.add_commit();
        site.hits(flags);
    }
    assert_eq!(site.entries(), "branch files full full-blobless shallow");
}

#[test]
fn a_shallow_or_blobless_clone_fills_the_cache_with_no_more_than_it_fetches() {
    for (flags, entries) in [("--depth=1", "shallow"), ("--filter=blob:none", "files full-blobless")] {
        let site = Site::new();
        assert!(site.clone_as_stock(flags).0 < 1.01);
        site.add_commit();
        site.hits(flags);
        assert_eq!(site.entries(), entries);
    }
}

#[test]
fn what_the_server_has_dropped_or_hidden_is_not_handed_out() {
    let site = Site::warm();
    for change in [
        "git config uploadpack.hideRefs refs/heads/side",
        "git tag -d v42 v48; git update-ref refs/heads/main main~9; git gc -q --prune=now",
    ] {
        site.sandbox.shell(&format!("cd srv/repo.git; {change}"));
        site.hits("");
    }
    for refusal in [Act::status(403, &[]), Act::typed(200, "x/y", packet("ERR access denied"))] {
        site.server.always(Kind::Fetch, refusal);
        site.clone("").fails().never_says("cache");
    }
}

#[test]
fn an_entry_is_for_one_url_and_one_name_whatever_the_token_and_holds_neither() {
    let site = Site::new();
    site.sandbox.shell("ln -s repo.git srv/fork.git");
    site.server.script(|request| match request.header("authorization") {
        Some(_) => Act::Pass,
        None => Act::status(401, &[("www-authenticate", crate::BASIC_CHALLENGE)]),
    });
    for (login, repository, is_served) in [
        ("job:secret1@", "repo.git", false),
        ("job:secret2@", "repo.git", true),
        ("other:secret2@", "repo.git", false),
        ("job:secret2@", "fork.git", false),
        ("secret3@", "repo.git", false),
        ("secret4:x-oauth-basic@", "repo.git", true),
    ] {
        site.sandbox.remove("copy");
        let outcome =
            site.sandbox.ours(&format!("clone -n {} copy", site.server.url_as(login, repository))).succeeds();
        assert_eq!(outcome.trace.contains(SERVED), is_served, "{login}{repository}");
    }
    assert_eq!(
        site.sandbox.shell(&format!("grep -rl secret {CLONES} || :; find {CLONES} -type d -perm /077")),
        ""
    );
}

#[test]
fn fsck_judges_what_comes_from_the_cache() {
    let site = Site::new();
    site.sandbox.shell(
        "cd srv/repo.git; git branch bad $(git cat-file commit main | sed 's/^author .*/author nobody/' | git hash-object -w --literally -t commit --stdin)",
    );
    site.clone("").succeeds();
    site.clone("-c transfer.fsckObjects=true").fails().traces(SERVED).says("missingEmail");
    site.clone("").succeeds().traces(SERVED);
}

#[test]
fn a_clone_that_was_cut_and_resumed_fills_it() {
    let site = Site::new();
    site.server.fault(Kind::Fetch, 1, Act::Cut(100_000, End::Close));
    site.clone("").retries(2).succeeds().says("resuming");
    site.hits("");
}

#[test]
fn of_many_clones_at_once_one_downloads() {
    let site = Site::new();
    let script =
        format!("for n in 1 2 3 4 5; do git clone -qn {} $n & done; wait; ls [1-5]/.git/HEAD", site.url);
    let outcome = site.sandbox.ours_in_shell(&script).succeeds();
    assert_eq!((outcome.stdout.lines().count(), outcome.trace.matches(SERVED).count()), (5, 4));
    assert_eq!(site.entries(), "full");
}

#[test]
fn another_takes_over_from_one_that_is_killed_or_stopped() {
    for signal in [Signal::KILL, Signal::STOP] {
        let site = Site::new();
        site.server.fault(Kind::Fetch, 1, Act::Cut(100_000, End::Stall));
        let clone =
            |name: &str| site.sandbox.ours(&format!("clone -n --progress {} {name}", site.url)).start();
        let first = clone("first");
        wait_for("its download", || site.server.stalled_replies() == 1);
        let others = ["second", "third"].map(clone);
        wait_for("them to wait", || {
            others.iter().all(|other| other.stderr().contains("Waiting for another git"))
        });
        first.signal_all(signal);
        let outcomes = others.map(|other| other.finish());
        assert!(outcomes.iter().all(|outcome| outcome.code == Some(0)));
        assert_eq!(outcomes.iter().filter(|outcome| outcome.trace.contains(SERVED)).count(), 1);
    }
}

#[test]
fn it_stays_within_its_size_and_its_number_of_packs() {
    let site = Site::warm();
    for _ in 0..17 {
        site.add_commit();
        site.clone("-n").succeeds();
    }
    assert_eq!(site.sandbox.shell(&format!("ls {CLONES}/*/*.pack | wc -l")), "3");

    let size: usize = site.sandbox.shell(&format!("cat {CLONES}/*/* | wc -c")).parse().unwrap();
    site.sandbox.shell("ln -s repo.git srv/a.git; ln -s repo.git srv/b.git");
    let clone = |name: &str, most: usize| {
        site.sandbox.remove("copy");
        site.sandbox
            .ours(&format!("clone -n {} copy", site.server.url(name)))
            .config("http.cacheSize", most)
            .succeeds()
    };
    for name in ["a.git", "repo.git", "b.git"] {
        clone(name, size * 5 / 2);
    }
    let status = || site.sandbox.shell(&format!("{}/git-https status", site.sandbox.programs.display()));
    assert_eq!(["/a.git", "/repo.git", "/b.git"].map(|name| status().contains(name)), [false, true, true]);
    clone("a.git", size / 2).says("larger than http.cacheSize");
    site.sandbox.shell(&format!("{}/git-https clean", site.sandbox.programs.display()));
    assert_eq!(site.entries(), "");
}

#[test]
fn any_other_fetch_passes_untouched() {
    let site = Site::warm();
    site.add_commit();
    let fetch = site.sandbox.ours("-C copy fetch").succeeds();
    let others = ["--shallow-exclude=v24", "-n --filter=tree:0", "--reference srv/repo.git"];
    for outcome in others.map(|flags| site.clone(flags).succeeds()).into_iter().chain([fetch]) {
        assert!(!outcome.trace.contains("http/cache"));
    }
}

#[test]
fn git_itself_judges_a_malformed_reply_that_passes_by() {
    let site = Site::warm();
    site.add_commit();
    let reply = packet("acknowledgments\n") + &packet("NAK\n") + "0001";
    site.server.fault(Kind::Fetch, 1, Act::rewrite(move |_, _| reply.clone().into()));
    site.sandbox.ours("-C copy fetch").fails().says("expected no other sections");
}

#[test]
fn packs_have_the_mode_that_git_would_give_them() {
    let site = Site::warm();
    for (first, then, shared) in [
        (77, 77, "group"),
        (27, 27, "all"),
        (22, 22, "0600"),
        (22, 77, "false"),
        (77, 22, "umask"),
        (77, 77, "1"),
    ] {
        let script = format!(
            "rm -rf copy; umask 0{first}; git init -q copy; cd copy; umask 0{then}; git config core.sharedRepository {shared}
             git fetch -q {} main:new; stat -c %a .git/objects/pack/*.pack .git/objects/pack/*.idx | sort -u",
            site.url
        );
        let ours = site.sandbox.ours_in_shell(&script).succeeds().traces(SERVED);
        assert_eq!(
            ours.stdout,
            site.sandbox.script_expecting(&script, Some(false)).succeeds().stdout,
            "{script}"
        );
    }
}

#[test]
fn a_new_tag_on_an_old_file_builds_on_a_blobless_entry_even_with_bitmaps() {
    let site = Site::new();
    site.sandbox.git("-C srv/repo.git repack -adbq");
    site.clone("--bare --filter=blob:none").succeeds();
    site.sandbox.shell("cd srv/repo.git; set -- $(git ls-tree -r --object-only main); git tag -am a annotated $1; git tag light $2");
    site.clone_as_stock("--bare --filter=blob:none").1.traces(SERVED).never_says("warning");
}

#[test]
fn a_pack_that_has_lost_the_bases_of_its_deltas_is_sound_to_git() {
    let site = Site::warm();
    site.sandbox.shell("cd srv/repo.git; git tag | xargs git tag -d; git branch -D side; git update-ref refs/heads/main main~5");
    site.hits("");
    site.sandbox.shell(&format!("git verify-pack {CLONES}/*/*.idx"));
    assert_eq!(site.sandbox.shell(&format!("ls {CLONES}/*/*.pack | wc -l")), "2");
}
