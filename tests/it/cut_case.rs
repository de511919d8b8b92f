//! A fetch whose uncut outcome is known, to be run again under cuts.

use bstr::ByteSlice;

use crate::support::history::{History, fingerprint};
use crate::support::{Act, Flavor, Kind, Sandbox, Server};

pub const NO_FILTERS: &str = "git config uploadpack.allowFilter false";
pub const BITMAPS: &str = "git repack -adbq";
const SMALL: History = History { commits: 120, files: 60, seed: 7 };

pub struct Case {
    pub sandbox: Sandbox,
    pub server: Server,
    /// Makes the repository `copy`, with the command under test last.
    pub script: String,
    /// The length of the uncut reply that holds the pack, and where in it the pack begins.
    pub length: usize,
    pub pack_start: usize,
    pub expected: String,
}

impl Case {
    /// `set_up` runs in the server's repository. `before` makes `base`, which `copy` starts from.
    pub fn new(flavor: Flavor, hash: &str, set_up: &str, before: &str, command: &str) -> Self {
        Self::of(SMALL, flavor, hash, set_up, before, command)
    }

    pub fn of(
        history: History,
        flavor: Flavor,
        hash: &str,
        set_up: &str,
        before: &str,
        command: &str,
    ) -> Self {
        let sandbox = Sandbox::new();
        history.generate(&sandbox, "repo", &format!("--object-format={hash}"));
        let server = Server::start(&sandbox, flavor);
        let url = server.url("repo.git");
        if !before.is_empty() {
            sandbox.ours_in_shell(&before.replace("URL", &url)).succeeds();
        }
        sandbox.shell(&format!("cd srv/repo.git; {set_up}"));
        let script =
            format!("rm -rf copy; [ ! -d base ] || cp -a base copy; git {}", command.replace("URL", &url));

        let (measured, shape) = std::sync::mpsc::channel();
        server.always(
            Kind::Fetch,
            Act::rewrite(move |_, body| {
                body.find("\x01PACK").inspect(|at| measured.send((body.len(), at + 1)).unwrap());
                body
            }),
        );
        sandbox.ours_in_shell(&script).succeeds();
        let (length, pack_start) = shape.try_recv().unwrap();
        let expected = fingerprint(&sandbox, "copy");
        Self { sandbox, server, script, length, pack_start, expected }
    }

    pub fn clone_with(set_up: &str, flags: &str) -> Self {
        Self::new(Flavor::Plain, "sha1", set_up, "", &format!("clone --no-checkout {flags} URL copy"))
    }

    pub fn run(&self) -> crate::support::Run<'_> {
        self.sandbox.ours_in_shell(&self.script).retries(3).config("transfer.fsckObjects", true)
    }

    /// The paths of what is kept for a later run.
    pub fn parts(&self) -> Vec<String> {
        self.sandbox.shell("find \"$HOME\" -name '*.part'").lines().map(str::to_owned).collect()
    }

    /// The server's bytes since its script was set, over those of the uncut reply.
    pub fn cost(&self) -> f64 {
        self.server.bytes_sent() as f64 / self.length as f64
    }

    #[track_caller]
    pub fn assert_as_uncut(&self) {
        assert_same_lines(&fingerprint(&self.sandbox, "copy"), &self.expected);
        self.sandbox.assert_clean("copy");
        assert_eq!(self.parts(), Vec::<String>::new());
    }

    /// Cuts each reply that is long enough after `offset` bytes, until `times` have been cut.
    pub fn cut(&self, offset: usize, times: usize) {
        let left = std::sync::Arc::new(std::sync::Mutex::new(times));
        self.server.always(
            Kind::Fetch,
            Act::rewrite(move |_, mut body| {
                let mut left = left.lock().unwrap();
                // A pack's length can differ a little from one request to the next.
                let offset = if times == 1 { offset.min(body.len() - 2) } else { offset };
                if *left > 0 && body.len() > offset && body.contains_str("\x01PACK") {
                    *left -= 1;
                    body.truncate(offset);
                }
                body
            }),
        );
    }

    /// In a packet's header, the pack's header, its first object, its trailer and the final flush.
    fn edges(&self) -> [usize; 5] {
        let (start, end) = (self.pack_start, self.length);
        [start - 3, start + 6, start + 14, end - 14, end - 2]
    }

    pub fn survives_cuts_at_every_edge(&self) {
        self.survives_cuts_at(self.edges());
    }

    /// At an edge before the objects and one after them, which depend on `seed`; among the commits; and at random.
    pub fn survives_cuts_anywhere(&self, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let (start, end, edges) = (self.pack_start, self.length, self.edges());
        let (early, middle) = (start + (end - start) / 8, start.midpoint(end));
        let [first, second, third] =
            [start..early, early..middle, middle..end].map(|range| random.usize(range));
        self.survives_cuts_at([edges[seed as usize % 3], edges[3 + seed as usize % 2], first, second, third]);
    }

    fn survives_cuts_at(&self, offsets: [usize; 5]) {
        let surely_past_an_object = (self.pack_start + self.room_for_any_object()).min(self.edges()[3]);
        for offset in offsets {
            println!("one cut at {offset} of {}", self.length);
            self.cut(offset, 1);
            let outcome = self.run().succeeds().never_says("start over");
            let has_resumed = outcome.trace.contains("http/resume-kept-objects:");
            assert!(has_resumed || offset < surely_past_an_object, "{}", outcome.stderr);
            outcome.says(if has_resumed { "objects, resuming" } else { "before retry 1 of 3" });
            self.assert_as_uncut();
        }
    }

    pub fn survives_every_reply_being_cut(&self) {
        let quarter = (self.length - self.pack_start) / 4;
        self.cut(self.pack_start + quarter.max(self.room_for_any_object()), usize::MAX);
        self.run().succeeds().says("objects, resuming").never_says("start over");
        self.assert_as_uncut();
    }

    /// An object that was a small delta in the first reply may come whole in a later one.
    pub fn room_for_any_object(&self) -> usize {
        let largest = self.sandbox.shell(
            "cd copy; git cat-file --batch-all-objects --batch-check | sort -nk3 | tail -1 | cut -d' ' -f1 |
             git pack-objects -q --stdout | wc -c",
        );
        largest.parse::<usize>().unwrap() + 1024
    }

    pub fn survives_all(&self, seed: u64) {
        self.survives_cuts_anywhere(seed);
        self.survives_every_reply_being_cut();
    }
}

#[track_caller]
pub fn assert_same_lines(actual: &str, expected: &str) {
    let only_in = |a: &str, b: &str| {
        Vec::from_iter(a.lines().filter(|line| !b.contains(line)).take(9).map(str::to_owned))
    };
    assert!(
        actual == expected,
        "lacks {:?}\nadds {:?}",
        only_in(expected, actual),
        only_in(actual, expected)
    );
}
