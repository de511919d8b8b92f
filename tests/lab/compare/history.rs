//! The history of a case, in `source.git`. Its first third is under `refs/old/` too, as the state that
//! the other side starts from.

use std::io::Write;

use fastrand::Rng;

use super::case::Case;
use crate::support::Sandbox;

/// In the message of one new commit of `main`, for rules on commits.
pub const BAD_MESSAGE: &str = "unsigned";
/// One new file of `topic`, for rules on files.
pub const BAD_FILE: &str = "secret.key";
/// Its versions stay under the smallest limit, but for one that grows past it.
const LARGE_FILE_SIZE: usize = 9 << 10;

struct Stream<'a> {
    case: &'a Case,
    random: Rng,
    bytes: Vec<u8>,
    files: Vec<String>,
    large: Vec<u8>,
}

pub fn generate(sandbox: &Sandbox, case: &Case) {
    let count: usize = case.get("commits").parse().unwrap_or(18);
    let old = count / 3;
    let mut stream = Stream {
        case,
        random: Rng::with_seed(case.seed),
        bytes: Vec::new(),
        files: vec![String::new(); 40],
        large: Vec::new(),
    };
    for number in 1..=count {
        let is_merge = case.has("merges") && number % 5 == 0;
        if is_merge {
            stream.commit("side", 1000 + number, &[number - 3], "a side line");
        }
        let parents = [(number > 1).then(|| number - 1), is_merge.then_some(1000 + number)];
        let message = if number == old + 2 { BAD_MESSAGE } else { "a change" };
        stream.commit("main", number, &parents.into_iter().flatten().collect::<Vec<_>>(), message);
        stream.change_large_file(number, old);
        if case.has("tags") && number % 3 == 0 {
            stream.tag(number, number <= old);
        }
    }
    stream.commit("topic", 2001, &[old - 1], "an old topic");
    stream.commit("topic", 2002, &[2001], "a topic");
    stream.file(BAD_FILE, b"a key");
    stream.commit("topic", 2003, &[2002], "more of a topic");
    stream.commit("private", 3000, &[count], "not to be pushed");
    for number in 0..case.get("refs").parse().unwrap_or(0) {
        let name = format!("refs/{}/many/{number}", if number % 3 == 0 { "heads" } else { "tags" });
        stream.reset(&name, 1 + number % count);
    }
    for (name, mark) in [("main", old), ("topic", 2001), ("gone", old - 2)] {
        stream.reset(&format!("refs/old/heads/{name}"), mark);
    }

    sandbox.write("history", &stream.bytes);
    let mut script = format!(
        "git init -q --bare --template= --object-format={} source.git; cd source.git
         git fast-import --quiet <../history; git config uploadpack.allowFilter true
         git config uploadpack.allowAnySHA1InWant true
         printf 'create refs/private/branch refs/heads/private\\ndelete refs/heads/private\\n' | git update-ref --stdin
         export GIT_COMMITTER_DATE='1700000000 +0000'; ",
        if case.has("hash") { case.get("hash") } else { "sha1" }
    );
    if case.get("tags") == "nested" {
        script += "git -c advice.nestedTag=false tag -am outer outer v9; git tag -d v9; ";
    }
    if case.has("odd-tags") {
        // Under this filter, git's own server leaves out a wanted tree that is a commit's too, and the clone fails.
        let first_entry = if case.get("filter") == "tree:0" { 2 } else { 1 };
        script += &format!(
            "tree() {{ git ls-tree $1 | tail -n +{first_entry} | git mktree; }}
             git tag -am tree tree $(tree main~); git tag loose-tree $(tree topic)
             git tag -am file file $(seq 300 | git hash-object -w --stdin); "
        );
    }
    sandbox.shell(&(script + "git repack -adfqn --no-write-bitmap-index"));
}

impl Stream<'_> {
    fn who(&mut self, number: usize) -> String {
        let minutes = match self.case.get("dates") {
            "skewed" => self.random.usize(..5000),
            "backwards" => 5000 - number,
            _ => number,
        };
        format!("Tester <tester@example.com> {} +0000", 1_600_000_000 + minutes * 60)
    }

    fn text(&mut self, lines: usize) -> String {
        (0..lines * 40).map(|at| if at % 40 == 39 { '\n' } else { self.random.alphanumeric() }).collect()
    }

    fn data(&mut self, content: &[u8]) {
        writeln!(self.bytes, "data {}", content.len()).unwrap();
        self.bytes.extend([content, b"\n"].concat());
    }

    fn file(&mut self, path: &str, content: &[u8]) {
        writeln!(self.bytes, "M 644 inline {path}").unwrap();
        self.data(content);
    }

    fn reset(&mut self, name: &str, mark: usize) {
        writeln!(self.bytes, "reset {name}\nfrom :{mark}").unwrap();
    }

    fn commit(&mut self, branch: &str, mark: usize, parents: &[usize], message: &str) {
        let who = self.who(mark);
        writeln!(self.bytes, "commit refs/heads/{branch}\nmark :{mark}\ncommitter {who}").unwrap();
        // With these, a cut can fall among the commits after git has had the pack's header.
        let body = self.text(if self.case.has("messages") { 50 } else { 0 });
        self.data(format!("{message} {mark}\n\n{body}").as_bytes());
        for (word, parent) in ["from", "merge"].into_iter().zip(parents) {
            writeln!(self.bytes, "{word} :{parent}").unwrap();
        }
        for _ in 0..self.random.usize(1..5) {
            let index = self.random.usize(..self.files.len());
            let lines = if self.files[index].is_empty() { self.random.usize(20..140) } else { 2 };
            let added = self.text(lines);
            self.files[index] += &added;
            let content = self.files[index].clone();
            let path = match self.case.get("similar-files") {
                "alike-paths" => format!("d{index}/src/main/resources/application.properties"),
                _ => format!("d{}/e{}/f{index}.txt", index % 5, index % 3),
            };
            self.file(&path, content.as_bytes());
            if self.case.get("similar-files") == "copies" {
                self.file(&format!("copies/{mark}-{index}"), format!("{mark}\n{content}").as_bytes());
            }
        }
    }

    /// Adds to the commit that was just begun.
    fn change_large_file(&mut self, number: usize, old: usize) {
        let kind = self.case.get("large-file");
        let added = match kind {
            "" => return,
            _ if number == 2 => LARGE_FILE_SIZE,
            "growing" if number > old && number <= old + 8 => LARGE_FILE_SIZE / 2,
            _ if number.is_multiple_of(4) => 20,
            _ => return,
        };
        self.large.extend(std::iter::repeat_with(|| self.random.u8(..)).take(added));
        let is_renamed = kind == "renamed" && number > old * 2;
        if is_renamed {
            writeln!(self.bytes, "D media/large").unwrap();
        }
        self.file(if is_renamed { "moved/other" } else { "media/large" }, &self.large.clone());
    }

    fn tag(&mut self, number: usize, is_old: bool) {
        let (who, lines) = (self.who(number), if self.case.get("tags") == "long" { 200 } else { 1 });
        writeln!(self.bytes, "tag v{number}\nmark :{}\nfrom :{number}\ntagger {who}", 4000 + number).unwrap();
        let message = self.text(lines);
        self.data(message.as_bytes());
        if is_old {
            self.reset(&format!("refs/old/tags/light{number}"), number);
        }
    }
}
