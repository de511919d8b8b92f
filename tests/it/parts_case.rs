//! A history in `work`, an empty server, and the questions that tests of a push in parts ask of them.

use crate::support::history::History;
use crate::support::{Act, Flavor, Kind, Run, Sandbox, Seen, Server};

pub const ALL: &str = "'refs/heads/*:refs/heads/*' 'refs/tags/*:refs/tags/*'";
/// Its push takes about 200 KiB.
const TINY: History = History { commits: 40, files: 30, seed: 7 };

pub struct PartsCase {
    pub sandbox: Sandbox,
    pub server: Server,
}

/// `work` holds `history`, and `srv/repo.git` is empty and logs its post-receive calls.
pub fn prepared(history: History, hash: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    history.generate(&sandbox, "source", &format!("--object-format={hash}"));
    sandbox.shell("git clone -q srv/source.git work; git -C work branch side origin/side");
    empty_server(&sandbox, hash);
    sandbox
}

/// It repacks in the foreground, so that no pack vanishes from under `git fsck`.
pub fn empty_server(sandbox: &Sandbox, hash: &str) {
    sandbox.shell(&format!(
        "rm -rf srv/repo.git; git init -q --bare --object-format={hash} srv/repo.git; cd srv/repo.git
         git config http.receivepack true; git config receive.fsckObjects true; git config receive.advertisePushOptions true
         git config maintenance.autoDetach false"
    ));
    sandbox.script("srv/repo.git/hooks/post-receive", "echo $GIT_PUSH_OPTION_0 $(cut -d' ' -f3) >>calls");
}

#[track_caller]
pub fn assert_as_whole(sandbox: &Sandbox) {
    assert_eq!(
        sandbox.git("-C srv/repo.git for-each-ref"),
        sandbox.git("-C work for-each-ref refs/heads refs/tags")
    );
    sandbox.git("-C srv/repo.git fsck --strict --no-dangling");
    assert_eq!(sandbox.shell("grep -c ' *refs/heads/main' srv/repo.git/calls"), "1");
}

pub fn bytes_pushed(server: &Server) -> usize {
    server.seen_of(Kind::Push).iter().map(|request| request.body.len()).sum()
}

/// Whether it is a push of any ref but our temporary ones.
pub fn has_user_refs(request: &Seen) -> bool {
    request.pushed_refs().iter().any(|name| !name.contains("/push-parts/") && !name.contains("/tmp/"))
}

impl PartsCase {
    pub fn new() -> Self {
        let sandbox = prepared(TINY, "sha1");
        let server = Server::start(&sandbox, Flavor::Plain);
        sandbox.git(&format!("-C work remote add server {}", server.url("repo.git")));
        sandbox.git("-C work remote remove origin");
        Self { sandbox, server }
    }

    /// `arguments` name the remote as `server`.
    pub fn push(&self, arguments: &str, size: &str) -> Run<'_> {
        let run = self.sandbox.ours(&format!("-C work push {arguments}"));
        run.config("http.pushPartSize", size).config("http.maxRetryTime", 1)
    }

    pub fn push_all(&self, size: &str) -> Run<'_> {
        self.push(&format!("server {ALL}"), size)
    }

    pub fn in_work(&self, script: &str) -> String {
        self.sandbox.shell(&format!("cd work; {script}"))
    }

    pub fn on_server(&self, script: &str) -> String {
        self.sandbox.shell(&format!("cd srv/repo.git; {script}"))
    }

    pub fn hook(&self, name: &str, body: &str) {
        self.sandbox.script(&format!("srv/repo.git/hooks/{name}"), body);
    }

    /// Every push over `kibibytes` gets `status`.
    pub fn limit(&self, kibibytes: usize, status: u16) {
        self.server.script(move |request| match request.body.len() > kibibytes << 10 {
            true => Act::status(status, &[]),
            false => Act::Pass,
        });
    }

    /// Lets `count` pushes pass, and is then down for the rest of the command.
    pub fn fail_after(&self, mut count: usize) {
        self.server.script(move |request| match (request.kind(), count) {
            (Kind::Push, 0) => Act::status(429, &[]),
            (kind, _) => {
                count -= usize::from(kind == Kind::Push);
                Act::Pass
            }
        });
    }

    pub fn start_over(&self) {
        empty_server(&self.sandbox, "sha1");
        self.in_work("git for-each-ref --format='delete %(refname)' refs/remotes | git update-ref --stdin");
        self.server.behave();
    }

    /// The names of the server's refs.
    pub fn refs(&self) -> Vec<String> {
        self.on_server("git for-each-ref --format='%(refname)'").lines().map(str::to_owned).collect()
    }

    pub fn temporary_refs(&self) -> Vec<String> {
        self.refs()
            .into_iter()
            .filter(|name| name.contains("/push-parts/") || name.contains("/tmp/"))
            .collect()
    }

    pub fn sizes(&self) -> Vec<usize> {
        self.server.seen_of(Kind::Push).iter().map(|request| request.body.len()).collect()
    }

    #[track_caller]
    pub fn assert_none_over(&self, kibibytes: usize) {
        let sizes = self.sizes();
        assert!(!sizes.is_empty() && sizes.iter().all(|size| *size <= kibibytes << 10), "{sizes:?}");
    }

    #[track_caller]
    pub fn assert_landed(&self, name: &str) {
        assert_eq!(self.sandbox.tip("srv/repo.git", name), self.sandbox.tip("work", name));
        self.on_server("git fsck --strict --no-dangling");
    }

    #[track_caller]
    pub fn assert_as_whole(&self) {
        assert_as_whole(&self.sandbox);
    }
}
