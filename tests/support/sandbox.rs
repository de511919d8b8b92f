//! A scratch HOME with a clean environment, and commands that prove which helper served them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use super::packet;

const HANG_LIMIT: Duration = Duration::from_secs(300);
const OUR_TRACE_MARK: &str = "http/helper:git-remote-https/";

const GLOBAL_CONFIG: &str = "\
[user]\nname = Tester\nemail = tester@example.com\n[init]\ndefaultBranch = main\n\
[gc]\nauto = 0\n[maintenance]\nauto = false\n[advice]\ndetachedHead = false\n[core]\nfsync = none\n";

pub struct Sandbox {
    folder: tempfile::TempDir,
    /// The git under test.
    pub git: PathBuf,
    /// The folder with our two programs.
    pub programs: PathBuf,
    runs: AtomicUsize,
}

/// Every distinct git on PATH.
pub fn installed_gits() -> Vec<PathBuf> {
    let path = std::env::var_os("PATH").unwrap();
    let mut gits = Vec::new();
    for git in std::env::split_paths(&path).filter_map(|folder| folder.join("git").canonicalize().ok()) {
        let is_in_exec_path = git.parent().unwrap().join("git-remote-http").exists();
        if git.ends_with("git") && !is_in_exec_path && !gits.contains(&git) {
            gits.push(git);
        }
    }
    gits
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(60), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A shell's background job ignores these signals, and its children would too. A signal that we catch, they do not.
fn heed_interrupts() {
    static DONE: std::sync::Once = std::sync::Once::new();
    DONE.call_once(|| {
        for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGQUIT] {
            signal_hook::flag::register_conditional_default(signal, std::sync::Arc::new(true.into()))
                .unwrap();
        }
    });
}

impl Sandbox {
    pub fn new() -> Self {
        Self::with_git(installed_gits().remove(0))
    }

    pub fn with_git(git: PathBuf) -> Self {
        let built =
            option_env!("CARGO_BIN_EXE_git-https").map(|program| Path::new(program).parent().unwrap().into());
        let programs = std::env::var_os("PROGRAMS_UNDER_TEST")
            .map(PathBuf::from)
            .or(built)
            .expect("set PROGRAMS_UNDER_TEST");
        let sandbox = Self { folder: tempfile::tempdir().unwrap(), git, programs, runs: AtomicUsize::new(0) };
        // Servers started by root work as another user.
        fs::set_permissions(sandbox.root(), fs::Permissions::from_mode(0o755)).unwrap();
        sandbox.write("home/.gitconfig", GLOBAL_CONFIG);
        for folder in ["tmp", "srv", "runs"] {
            fs::create_dir(sandbox.path(folder)).unwrap();
        }
        sandbox
    }

    pub fn root(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self, name: &str) -> String {
        self.root().join(name).to_str().unwrap().to_owned()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    pub fn exists(&self, name: &str) -> bool {
        Path::new(&self.path(name)).symlink_metadata().is_ok()
    }

    pub fn remove(&self, name: &str) {
        let _ = fs::remove_file(self.path(name)).or_else(|_| fs::remove_dir_all(self.path(name)));
    }

    pub fn script(&self, name: &str, body: &str) -> String {
        // Written by a child, since a file that any thread here holds open for writing cannot be run.
        let source = self.write(&format!("{name}.source"), format!("#!/bin/sh\n{body}\n"));
        self.shell(&format!("install -m 755 {source} {name} && rm {source}"));
        self.path(name)
    }

    /// A credential helper that answers `get` with `reply`, and logs every call to `credential.log`.
    pub fn credential_helper(&self, reply: &str) {
        let (log, reply) = (self.path("credential.log"), self.write("credential.reply", reply));
        let helper = self.script(
            "credential-helper",
            &format!("{{ echo \"[$1]\"; cat; }} >>{log}\n[ \"$1\" != get ] || cat {reply}"),
        );
        self.git(&format!("config --global credential.helper {helper}"));
    }

    /// A command with nothing of this machine's environment.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        // To search a changed `PATH`, the standard library would fork this whole process.
        let mut command = match program.as_ref().to_str() {
            Some("sh") => Command::new("/bin/sh"),
            Some("git") => Command::new(&self.git),
            _ => Command::new(program),
        };
        command
            .env_clear()
            .current_dir(self.root())
            .env("PATH", format!("{}:/usr/bin:/bin:/usr/sbin", self.git.parent().unwrap().display()))
            .env("HOME", self.path("home"))
            .env("TMPDIR", self.path("tmp"))
            .envs([("GIT_CONFIG_NOSYSTEM", "1"), ("GIT_TERMINAL_PROMPT", "0")])
            .env("GIT_HTTP_STOCK_HELPER", "never");
        command
    }

    /// What to put before a command to run it as root. Like `scripts/packages`, this needs `sudo` if we are not.
    pub fn as_root(&self) -> &'static str {
        match rustix::process::geteuid().is_root() {
            true => "",
            false => r#"sudo -nE env PATH="$PATH" HOME="$HOME" TMPDIR="$TMPDIR""#,
        }
    }

    /// The same for a real second user, who is neither we nor root.
    pub fn as_second_user(&self) -> String {
        format!("{} setpriv --reuid=65534 --regid=65534 --clear-groups", self.as_root())
    }

    /// Runs set-up that needs no helper, and returns its output.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let output = self.command("sh").args(["-ec", script]).stdin(Stdio::null()).output().unwrap();
        assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).trim_end().to_owned()
    }

    #[track_caller]
    pub fn git(&self, arguments: &str) -> String {
        self.shell(&format!("git {arguments}"))
    }

    /// `git ARGUMENTS`, served by our helper.
    pub fn ours(&self, arguments: &str) -> Run<'_> {
        self.ours_in_shell(&format!("exec git {arguments}"))
    }

    pub fn ours_in_shell(&self, script: &str) -> Run<'_> {
        let mut command = self.command(self.programs.join("git-https"));
        command.args(["run", "sh", "-ec", script]);
        self.run(command, Some(true))
    }

    /// `git ARGUMENTS`, served by the stock helper.
    pub fn stock(&self, arguments: &str) -> Run<'_> {
        self.script_expecting(&format!("exec git {arguments}"), Some(false))
    }

    /// A script that chooses the helper itself. `by_ours` says which it must have been, if any.
    pub fn script_expecting(&self, script: &str, by_ours: Option<bool>) -> Run<'_> {
        let mut command = self.command("sh");
        command.args(["-ec", script]);
        self.run(command, by_ours)
    }

    fn run(&self, command: Command, by_ours: Option<bool>) -> Run<'_> {
        let name = format!("runs/{}", self.runs.fetch_add(1, Ordering::Relaxed));
        Run { sandbox: self, command, by_ours, name, settings: 0 }
    }

    /// Creates `srv/NAME.git` with a few commits and a tag, and its work tree `NAME-source`.
    pub fn repository(&self, name: &str, init_flags: &str) {
        self.shell(&format!(
            "git init -q {init_flags} {name}-source && cd {name}-source && mkdir dir
             for n in 1 2 3; do seq $n 500 >dir/file$n; git add .; git commit -qm $n; done
             git tag -am tag v1 HEAD~ && git clone -q --bare . ../srv/{name}.git && cd ../srv/{name}.git
             git config http.receivepack true; git config receive.advertisePushOptions true
             git config uploadpack.allowFilter true; git update-server-info"
        ));
    }

    /// Makes a review of each push to `refs/for/main`, as a line in `srv/repo.git/reviews`.
    pub fn take_reviews(&self) {
        self.git("-C srv/repo.git config receive.procReceiveRefs refs/for");
        let script = format!(
            "skip() {{ while n=$(head -c4); [ $n != 0000 ]; do head -c $((0x$n - 4)) >/dev/null; done; }}
             skip; printf '{}0000'; skip; echo review >>reviews; printf '{}0000'",
            packet("version=1"),
            packet("ok refs/for/main")
        );
        self.script("srv/repo.git/hooks/proc-receive", &script);
    }

    /// Commits `size` incompressible bytes in the work tree `folder`, and returns the commit.
    pub fn commit(&self, folder: &str, size: usize) -> String {
        self.shell(&format!(
            "cd {folder}; head -c {size} /dev/urandom >noise; git -c core.compression=0 add noise; git commit -qm noise; git rev-parse HEAD"
        ))
    }

    pub fn tip(&self, repository: &str, name: &str) -> String {
        self.shell(&format!("git -C {repository} rev-parse -q --verify {name} || :"))
    }

    /// Checks that the repository is sound and that no temporary file is left anywhere.
    #[track_caller]
    pub fn assert_clean(&self, repository: &str) {
        self.git(&format!("-C {repository} fsck --strict --no-dangling"));
        let leftovers = self.shell(&format!(
            "find {repository} -name 'tmp_*' -o -name '*.temp' -o -name '*.keep'; ls -A tmp"
        ));
        assert_eq!(leftovers, "");
    }

    /// Takes the lines out of `results`, once there are `count`. A helper may outlive a git that has failed.
    #[track_caller]
    pub fn take_results(&self, count: usize) -> Vec<serde_json::Value> {
        wait_for("the result log", || self.read("results").matches('\n').count() >= count);
        let text = self.read("results");
        self.remove("results");
        assert_eq!(text.lines().count(), count, "{text}");
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The background processes of `http.persist`.
    pub fn keepers(&self) -> Vec<rustix::process::Pid> {
        let keepers = self.processes().into_iter().filter(|(_, line)| line.contains("--keep-connections"));
        keepers.filter_map(|(id, _)| rustix::process::Pid::from_raw(id)).collect()
    }

    pub fn signal_keepers(&self, signal: rustix::process::Signal) {
        for keeper in self.keepers() {
            let _ = rustix::process::kill_process(keeper, signal);
        }
    }

    /// The command lines of the processes that run in this sandbox, whatever their parents.
    pub fn processes(&self) -> Vec<(i32, String)> {
        let mark = format!("HOME={}\0", self.path("home"));
        let read = |id: i32, file: &str| {
            String::from_utf8_lossy(&fs::read(format!("/proc/{id}/{file}")).unwrap_or_default()).into_owned()
        };
        (fs::read_dir("/proc").unwrap().flatten())
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(|id| read(*id, "environ").contains(&mark))
            .map(|id| (id, read(id, "cmdline").replace('\0', " ")))
            .collect()
    }
}

pub struct Run<'a> {
    sandbox: &'a Sandbox,
    command: Command,
    by_ours: Option<bool>,
    name: String,
    settings: usize,
}

pub struct Running<'a> {
    run: Run<'a>,
    pub child: Child,
    was_signalled: AtomicBool,
}

#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    /// Trace2's normal format, from every process of the run.
    pub trace: String,
}

impl<'a> Run<'a> {
    pub fn env(mut self, name: &str, value: impl AsRef<std::ffi::OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// With the hand-over at its default. Our helper must still be the one that git starts.
    pub fn may_hand_over(mut self) -> Self {
        self.command.env_remove("GIT_HTTP_STOCK_HELPER");
        self
    }

    pub fn config(mut self, key: &str, value: impl ToString) -> Self {
        let index = self.settings;
        self.settings += 1;
        self.env(&format!("GIT_CONFIG_KEY_{index}"), key)
            .env(&format!("GIT_CONFIG_VALUE_{index}"), value.to_string())
            .env("GIT_CONFIG_COUNT", (index + 1).to_string())
    }

    /// With the file that [`Sandbox::take_results`] reads as its `http.resultLog`.
    pub fn logged(self) -> Self {
        let log = self.sandbox.path("results");
        self.config("http.resultLog", log)
    }

    /// Retries without waiting in between.
    pub fn retries(self, count: u32) -> Self {
        self.config("http.maxRetries", count).config("http.retryAfter", 0)
    }

    pub fn start(mut self) -> Running<'a> {
        let file = |extension: &str| self.sandbox.path(&format!("{}.{extension}", self.name));
        let (stdout, stderr) =
            (fs::File::create(file("out")).unwrap(), fs::File::create(file("err")).unwrap());
        let command =
            self.command.env("GIT_TRACE2", file("trace")).stdin(Stdio::null()).stdout(stdout).stderr(stderr);
        heed_interrupts();
        let child = command.process_group(0).spawn().unwrap();
        Running { run: self, child, was_signalled: false.into() }
    }

    #[track_caller]
    pub fn finish(self) -> Outcome {
        self.start().finish()
    }

    #[track_caller]
    pub fn succeeds(self) -> Outcome {
        let outcome = self.finish();
        assert_eq!(outcome.code, Some(0), "{}{}", outcome.stdout, outcome.stderr);
        outcome
    }

    #[track_caller]
    pub fn fails(self) -> Outcome {
        let outcome = self.finish();
        assert!(matches!(outcome.code, Some(1..)), "{:?} {}{}", outcome.code, outcome.stdout, outcome.stderr);
        outcome
    }
}

impl Running<'_> {
    fn file(&self, extension: &str) -> String {
        self.run.sandbox.read(&format!("{}.{extension}", self.run.name))
    }

    pub fn stderr(&self) -> String {
        self.file("err")
    }

    /// Signals the whole command, as a terminal does.
    pub fn signal_all(&self, signal: rustix::process::Signal) {
        self.was_signalled.store(true, Ordering::SeqCst);
        rustix::process::kill_process_group(rustix::process::Pid::from_child(&self.child), signal).unwrap();
    }

    fn has_living_process(&self) -> bool {
        let group = |id: i32| rustix::process::getpgid(rustix::process::Pid::from_raw(id)).ok();
        let ours = Some(rustix::process::Pid::from_child(&self.child));
        self.run.sandbox.processes().iter().any(|(id, _)| group(*id) == ours)
    }

    /// Kills the whole command if it is still running after `limit`, and says whether it was.
    pub fn kill_after(&mut self, limit: Duration) -> bool {
        let started = Instant::now();
        while self.child.try_wait().unwrap().is_none() {
            if started.elapsed() > limit {
                self.signal_all(rustix::process::Signal::KILL);
                return true;
            }
            std::thread::sleep(Duration::from_millis(3));
        }
        false
    }

    #[track_caller]
    pub fn finish(mut self) -> Outcome {
        assert!(!self.kill_after(HANG_LIMIT), "{:?} hung\n{}", self.run.command, self.stderr());
        let code = self.child.wait().unwrap().code();
        if self.was_signalled.load(Ordering::SeqCst) {
            // Git dies of a signal at once, while its helper has yet to clean up and say its last words.
            wait_for("the rest of the command to end", || !self.has_living_process());
        }
        let outcome =
            Outcome { code, stdout: self.file("out"), stderr: self.stderr(), trace: self.file("trace") };
        assert!(!outcome.stderr.contains("panicked"), "{}", outcome.stderr);
        if let Some(by_ours) = self.run.by_ours {
            let (all, ours) = (
                outcome.trace.matches("cmd_name remote-curl").count() - outcome.hand_overs(),
                outcome.trace.matches(OUR_TRACE_MARK).count(),
            );
            assert!(
                all > 0 && ours == if by_ours { all } else { 0 },
                "{ours} of {all} helpers were ours\n{}",
                outcome.stderr
            );
        }
        outcome
    }
}

impl Outcome {
    pub fn hand_overs(&self) -> usize {
        self.trace.matches("data http/stock-helper:").count()
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.stderr.contains(text) || self.stdout.contains(text),
            "no {text:?} in:\n{}{}",
            self.stdout,
            self.stderr
        );
        self
    }

    #[track_caller]
    pub fn never_says(self, text: &str) -> Self {
        assert!(
            !self.stderr.contains(text) && !self.stdout.contains(text),
            "{text:?} in:\n{}{}",
            self.stdout,
            self.stderr
        );
        self
    }

    #[track_caller]
    pub fn traces(self, text: &str) -> Self {
        assert!(self.trace.contains(text), "no {text:?} in:\n{}", self.trace);
        self
    }
}
