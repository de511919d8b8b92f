//! A few fixed seeds of `scripts/compare`.

#[path = "../lab/compare/mod.rs"]
mod generator;

use generator::{Case, Work};

fn only(work: Work) -> impl Fn(u64) -> Case {
    move |seed| Case::generate(seed, Some(work))
}

#[test]
fn generated_pushes_end_as_stocks_do() {
    assert!(generator::run(1, 16, only(Work::Push), 2));
}

#[test]
fn generated_clones_and_fetches_end_as_stocks_do() {
    assert!(generator::run(1, 6, only(Work::Clone), 1) & generator::run(1, 6, only(Work::Fetch), 1));
}

#[test]
fn generated_cases_amid_other_commands_end_as_stocks_do() {
    assert!(generator::run(1, 4, |seed| Case::generate(seed, None).in_a_crowd(), 1));
}

#[test]
fn generated_cases_that_meet_a_deadline_do_no_harm() {
    assert!(generator::run(1, 4, |seed| Case::generate(seed, None).in_a_hurry(), 1));
}

#[test]
fn generated_sequences_on_one_cache_end_as_stocks_do() {
    assert!(generator::run(1, 5, Case::after_a_sequence, 1));
}

#[test]
fn generated_logins_and_settings_end_as_stocks_do() {
    assert!(generator::run(1, 16, only(Work::Logins), 1));
}

#[test]
fn a_printed_case_replays_as_itself() {
    let case = Case::generate(7, Some(Work::Push));
    let words = case.to_string();
    let parsed = Case::parse(&Vec::from_iter(words.split(' '))).unwrap();
    assert!(parsed == case && generator::replay(&parsed));
}

#[test]
fn a_fetch_ends_as_stocks_does_after_each_trouble_of_a_host_or_a_connection() {
    for choices in [
        "refusal=400 refs=60",
        "gzip=400 refs=60 anonymous=limited",
        "anonymous=challenged after-cut=302 protocol=0",
        "after-cut=expiry http=2",
        "poor=silent-discovery http.maxRetryTime=1",
        "most-wants=413 refs=250 moved=yes",
        "large-packs=504 store=shallow fault1=flip40@4",
    ] {
        let words = format!("1 clone http.maxRetries=5 {choices}");
        assert!(generator::replay(&Case::parse(&Vec::from_iter(words.split(' '))).unwrap()), "{choices}");
    }
}

#[test]
fn cases_that_once_differed_end_as_stocks_do() {
    for (what, words) in [
        (
            "a run that makes no entry still clears a killed one's workspace",
            "91000645 clone http.cache=true kill=2 merges=yes step3=topic+rewind+move-tag store=shallow tags=long",
        ),
        (
            "a push that is refused at a hand-over is logged as refused",
            "73000490 push colleague=main http.resultLog=yes ntlm=yes",
        ),
        (
            "after a refused part, the whole push has only the retries that are left",
            "1000056 push http.maxRetries=5 http.pushPartSize=auto limit=500 odd-tags=yes refspecs=tags update-rule=secret",
        ),
        (
            "nor is it tried more than once after a smaller part has failed",
            "8000216 push http.maxRetries=5 http.pushPartSize=auto limit=reset messages=long refspecs=follow-tags \
             server=empty update-rule=secret",
        ),
        (
            "the other refs do not go without one that a colleague has moved",
            "13000116 push colleague=main fault3=goaway@1 http.maxRetries=5 http.pushPartSize=auto merges=yes \
             refspecs=follow-tags rule=commit",
        ),
        (
            "a version of a file that is over the limit is stored anew before its retries are spent",
            "9000157 push http.maxRetries=5 http.pushPartSize=auto large-file=growing limit=reset",
        ),
        (
            "a large part that once got through does not make the search for the limit creep",
            "11000762 push commits=40 fault2=cut5@2 http=1 http.maxRetries=5 http.pushPartSize=auto limit=input \
             messages=long refspecs=mixed server=empty",
        ),
        (
            "for a server that takes no thin pack, the versions of a file go in one part",
            "51000041 push commits=90 http.pushPartSize=60k large-file=edited offers=no-thin server=empty",
        ),
        (
            "an atomic push of more refs than the host takes names that cause",
            "51000043 push atomic=yes http.maxRetries=5 http.pushPartSize=auto most-refs=500 refs=250 refspecs=tags",
        ),
        (
            "a wanted tree that our own filter has hidden is asked for again",
            "61000435 fetch http.maxRetries=5 large-packs=500 odd-tags=yes refspecs=tags",
        ),
        (
            "an upload that is sent again for free counts against its size",
            "73000585 push commits=90 http.maxRetries=5 http.pushPartSize=auto limit=reset messages=long",
        ),
        (
            "the journal of a part that never landed is removed",
            "81000193 push fault1=502@2 fault2=502@1 http.maxRetries=5 http.pushPartSize=auto kill=3",
        ),
        (
            "a report that leaves a ref out still ends the push",
            "2000119 push commits=40 dates=backwards http.pushPartSize=30k refspecs=follow-tags server=empty \
             shallow-updates=yes start=shallow",
        ),
    ] {
        assert!(generator::replay(&Case::parse(&Vec::from_iter(words.split(' '))).unwrap()), "{what}");
    }
}
