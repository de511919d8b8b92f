//! A cut costs less than starting over, however the server keeps its objects. `scripts/bench-resume` has real sizes.

use crate::cut_case::{Case, NO_FILTERS};
use crate::resume_later::MEDIUM;
use crate::support::history::{HALF_FRESH, History, LOOSE};
use crate::support::{Act, End, Flavor, Kind};

impl Case {
    fn size_on_disk(&self) -> f64 {
        self.sandbox.shell("cat copy/.git/objects/pack/*.pack | wc -c").parse().unwrap()
    }

    #[track_caller]
    fn one_cut_costs(&self, most: f64) {
        let uncut = self.size_on_disk();
        for percent in [15, 45, 80] {
            self.cut(self.length * percent / 100, 1);
            self.run().succeeds();
            let (bytes, disk) = (self.cost(), self.size_on_disk() / uncut);
            assert!(bytes <= most && disk <= most, "{bytes} of the bytes and {disk} on disk, at {percent}%");
            self.assert_as_uncut();
        }
    }
}

#[test]
fn loose_objects_come_as_deltas() {
    // With many versions of each file, a blob without a delta costs most.
    let history = History { commits: 300, files: 40, seed: 2 };
    for set_up in [LOOSE.to_owned(), HALF_FRESH.to_owned(), format!("{LOOSE}; {NO_FILTERS}")] {
        println!("{set_up}");
        Case::of(history, Flavor::Plain, "sha1", &set_up, "", "clone -n URL copy").one_cut_costs(1.4);
    }
}

#[test]
fn a_large_file_does_not_come_whole_again() {
    let before = "git init -q work; cd work; head -c 1M /dev/urandom >large
        for n in $(seq 30); do head -c 30K /dev/urandom >>large; git add large; git commit -qm $n; done
        git push -q --mirror URL";
    for set_up in ["git gc -q --prune=now", &format!("git gc -q --prune=now; {NO_FILTERS}")] {
        let case = Case::new(Flavor::Plain, "sha1", set_up, before, "clone -n URL copy");
        case.cut(case.length - 2000, 1);
        case.run().succeeds().says("objects, resuming");
        assert!(case.cost() <= 1.1 && case.size_on_disk() <= case.length as f64 * 1.1, "{}", case.cost());
        case.assert_as_uncut();
    }
}

#[test]
fn requests_grow_again_after_a_run_of_failures() {
    let case = Case::of(MEDIUM, Flavor::Plain, "sha1", ":", "", "clone -n URL copy");
    let mut acts = vec![Act::status(502, &[]); 8];
    acts.push(Act::Cut(case.length / 5, End::Close));
    case.server.script(move |request| acts.pop_if(|_| request.kind() == Kind::Fetch).unwrap_or(Act::Pass));
    case.run().config("http.maxRetries", 10).succeeds().never_says("start over");
    assert!(case.server.seen().len() <= 30, "{}", case.server.seen().len());
    case.assert_as_uncut();
}
