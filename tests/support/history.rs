//! A seeded history of text files that change a little at a time, so that its pack has real deltas.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{BufWriter, Write};
use std::process::Stdio;
use std::sync::{Arc, Mutex, OnceLock};

use super::Sandbox;

/// A history up to this size is made once, and copied for each test.
const MOST_COMMITS_KEPT: usize = 500;

/// Scripts for a server's repository. After the first it has only loose objects, and after the second only the newer
/// half of its history is loose.
pub const LOOSE: &str = "mkdir old; mv objects/pack/* old; for pack in old/*.pack; do git unpack-objects -q <$pack; done; rm -r old";
pub const HALF_FRESH: &str = "mkdir old; git rev-list HEAD | awk '{ all[NR] = $0 } END { print all[int(NR / 2)] }' |
    git pack-objects -q --revs --delta-base-offset old/half >/dev/null; mv objects/pack/* old; mv old/half* objects/pack
    for pack in old/*.pack; do git unpack-objects -q <$pack; done; rm -r old";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct History {
    pub commits: usize,
    pub files: usize,
    pub seed: u64,
}

impl History {
    /// Creates and packs `srv/NAME.git`, with a side branch, merges and annotated tags.
    pub fn generate(self, sandbox: &Sandbox, name: &str, init_flags: &str) {
        type Archive = Arc<OnceLock<Vec<u8>>>;
        static MADE: Mutex<BTreeMap<(History, String), Archive>> = Mutex::new(BTreeMap::new());
        let repository = format!("srv/{name}.git");
        if self.commits > MOST_COMMITS_KEPT {
            return self.make(sandbox, &repository, init_flags);
        }
        let (made, archive) = (
            MADE.lock().unwrap().entry((self, init_flags.into())).or_default().clone(),
            sandbox.path("history.tar"),
        );
        let bytes = made.get_or_init(|| {
            self.make(sandbox, &repository, init_flags);
            sandbox.shell(&format!("tar -C {repository} -cf {archive} .; rm -r {repository}"));
            std::fs::read(&archive).unwrap()
        });
        sandbox.write("history.tar", bytes);
        sandbox.shell(&format!("mkdir -p {repository}; tar -C {repository} -xf {archive}; rm {archive}"));
    }

    fn make(self, sandbox: &Sandbox, repository: &str, init_flags: &str) {
        sandbox.git(&format!("init -q --bare {init_flags} {repository}"));
        let mut import = sandbox
            .command("git")
            .args(["-C", repository, "fast-import", "--quiet"])
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        self.write_stream(BufWriter::new(import.stdin.take().unwrap())).unwrap();
        assert!(import.wait().unwrap().success());
        sandbox.shell(&format!(
            "cd {repository}; git config repack.writeBitmaps false; git repack -adfq
             git config uploadpack.allowFilter true; git config http.receivepack true; git update-server-info"
        ));
    }

    fn write_stream(self, mut stream: impl Write) -> std::io::Result<()> {
        let mut random = fastrand::Rng::with_seed(self.seed);
        let words: Vec<String> =
            (0..4000).map(|_| (0..random.usize(3..10)).map(|_| random.lowercase()).collect()).collect();
        let line = |random: &mut fastrand::Rng| {
            (0..8).fold(String::new(), |line, _| line + &words[random.usize(..words.len())] + " ")
        };
        let mut files: Vec<Vec<String>> = vec![Vec::new(); self.files];

        for number in 1..=self.commits {
            let who = format!("Tester <tester@example.com> {} +0000", 1_600_000_000 + number * 60);
            let message = line(&mut random);
            let branch = if number % 25 == 24 { "side" } else { "main" };
            let mut commit = format!(
                "commit refs/heads/{branch}\nmark :{number}\ncommitter {who}\ndata {}\n{message}\n",
                message.len()
            );
            match number % 25 {
                24 => writeln!(commit, "from :{}", number - 5).unwrap(),
                0 => writeln!(commit, "merge :{}", number - 1).unwrap(),
                _ => {}
            }
            for _ in 0..random.usize(1..6) {
                let index = random.usize(..self.files);
                let file = &mut files[index];
                for _ in 0..if file.is_empty() { random.usize(20..400) } else { random.usize(1..12) } {
                    file.insert(random.usize(..=file.len()), line(&mut random));
                }
                let (text, path) = (file.join("\n"), format!("d{}/e{}/f{index}.txt", index % 13, index % 7));
                writeln!(commit, "M 644 inline {path}\ndata {}\n{text}", text.len()).unwrap();
            }
            if number % (self.commits / 8) == 0 {
                writeln!(commit, "tag v{number}\nfrom :{number}\ntagger {who}\ndata 3\ntag").unwrap();
            }
            stream.write_all(commit.as_bytes())?;
        }
        stream.flush()
    }
}

/// All that a fetch leaves behind: refs, objects, and shallow and promisor state.
pub fn fingerprint(sandbox: &Sandbox, repository: &str) -> String {
    sandbox.shell(&format!(
        "cd {repository}; cd \"$(git rev-parse --git-dir)\"; git for-each-ref; [ ! -f shallow ] || sort shallow
         echo promisor packs: $(ls objects/pack | grep -c promisor); git cat-file --batch-all-objects --batch-check"
    ))
}
