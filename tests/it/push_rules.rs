//! The server's rules judge a push in parts as they would judge it whole.

use crate::parts_case::{PartsCase, has_user_refs};
use crate::support::ntlm::NtlmGuard;
use crate::support::{Act, Kind};

/// Sets `new` to the commits that are new in the refs whose names match `$names`.
const NEW_COMMITS: &str = r#"new=$(awk -v names=$names '$2 !~ /^0+$/ && $3 ~ names { print $2 }' | git rev-list --stdin --not --all)"#;

/// Adds commits that change nothing, each with 600 bytes of message.
fn add_commits(case: &PartsCase, count: usize, date: &str) {
    case.in_work(&format!(
        "for n in $(seq {count}); do
           printf 'commit refs/heads/main\\ncommitter T <tester@example.com> %s +0000\\ndata <<END\\n' $(({date}))
           head -c 450 /dev/urandom | base64; echo END; [ $n != 1 ] || echo from refs/heads/main^0
         done | git fast-import --quiet"
    ));
}

#[test]
fn a_rule_on_the_new_commits_of_a_branch_sees_them_all() {
    let case = PartsCase::new();
    let oldest = case.in_work("git rev-list --max-parents=0 main");
    let count = case.in_work("git rev-list --count main");
    let rule = format!("names=^refs/heads/; {NEW_COMMITS}; [ -z \"$new\" ] || echo \"$new\" | wc -l >seen");
    case.hook("pre-receive", &format!("{rule}; ! echo $new | grep -q {oldest}"));
    for size in ["40k", "auto"] {
        case.limit(40, 413);
        case.push("server main", size).fails().says("Pushing part 2").says("pre-receive hook declined");
        assert_eq!((case.refs(), case.on_server("cat seen")), (vec![], count.clone()));
    }
}

#[test]
fn commits_that_fit_no_request_go_ahead_after_a_warning_whatever_their_dates() {
    for date in ["1700000000 + n", "1700000000 - n * 9000"] {
        let case = PartsCase::new();
        add_commits(&case, 150, date);
        case.push_all("40k").succeeds().says("so the oldest ").says("will not see them");
        case.assert_none_over(40);
        case.assert_as_whole();
    }
}

/// Refuses a push in which `branch` has its own tip as a new commit.
fn refuse_new_tip(case: &PartsCase, branch: &str) {
    let tip = case.sandbox.tip("work", branch);
    case.hook(
        "pre-receive",
        &format!("names=^refs/heads/{branch}$; {NEW_COMMITS}; ! echo $new | grep -q {tip}"),
    );
}

#[test]
fn the_tip_of_each_branch_stays_in_the_request_that_moves_it() {
    let case = PartsCase::new();
    case.in_work("git branch apart $(git commit-tree -m apart -p main main^{tree})");
    add_commits(&case, 150, "1700000000 + n");
    case.in_work("git branch below main~140");
    // Main rests on `below`, which therefore needs a request of its own.
    for (branch, flag, size) in
        [("apart", "--atomic", "40k"), ("apart", "", "40k"), ("below", "", "40k"), ("below", "", "auto")]
    {
        case.start_over();
        case.in_work("git push -q ../srv/repo.git v10^{}:refs/heads/base");
        case.limit(40, 413);
        refuse_new_tip(&case, branch);
        let arguments = format!("{flag} server {branch} main");
        case.push(&arguments, size).fails().says("will not see them").says("pre-receive hook declined");
        assert_eq!(case.refs(), ["refs/heads/base"]);

        case.hook("pre-receive", ":");
        let outcome = case.push(&arguments, size).succeeds().never_says("the tip of");
        assert_eq!(outcome.stderr.contains("in batches"), branch == "below");
        case.assert_landed(branch);
        case.assert_landed("main");
    }
}

#[test]
fn tips_that_fit_no_request_together_go_in_batches_or_are_named() {
    let case = PartsCase::new();
    case.in_work(
        "git push -q ../srv/repo.git main:base; for n in $(seq 30); do
           git branch b$n $(head -c 900 /dev/urandom | base64 | git commit-tree -p main main^{tree}); done",
    );
    case.hook("pre-receive", &format!("names=^refs/heads/; {NEW_COMMITS}; echo $new >>seen"));
    case.push("server 'refs/heads/b*:refs/heads/b*'", "10k").succeeds().says("in batches");
    assert_eq!(case.on_server("wc -w <seen"), "30");
    case.assert_none_over(10);

    add_commits(&case, 60, "1700000000 + n");
    case.in_work("git branch below main~55");
    case.push("--atomic server below main", "10k").succeeds().says("the tip of refs/heads/below goes ahead");
    case.assert_landed("below");
}

/// The branches in the first request that had any of the user's refs.
fn first_branches(case: &PartsCase) -> Vec<String> {
    let first = case.server.seen_of(Kind::Push).into_iter().find(has_user_refs).unwrap();
    first
        .pushed_refs()
        .iter()
        .filter_map(|name| name.strip_prefix("refs/heads/").map(str::to_owned))
        .collect()
}

#[test]
fn the_first_batch_has_each_branch_that_a_host_may_make_its_default() {
    let case = PartsCase::new();
    case.in_work(
        "git branch master; git checkout -qb trunk; seq 300 | sed 's,.*,create refs/heads/b& main,' | git update-ref --stdin",
    );
    case.push("--all server", "30k").succeeds().says("in batches");
    assert_eq!(first_branches(&case)[..4], ["b1", "main", "master", "trunk"]);

    // Halving would part them, and with a temporary branch no tag's message goes ahead.
    case.start_over();
    case.in_work("head -c 20000 /dev/urandom | base64 | git tag -aF- large");
    let run = case.push("server b1 b2 main master trunk large", "24k");
    run.config("http.pushPartRef", "refs/heads/tmp").succeeds().says("in batches");
    assert_eq!(first_branches(&case), ["b1", "main", "master", "trunk"]);
}

#[test]
fn on_an_empty_server_no_branch_lands_before_the_default_to_keep_its_tip() {
    let case = PartsCase::new();
    add_commits(&case, 100, "1700000000 + n");
    case.in_work("git branch long; git branch inner main~90; git update-ref refs/heads/main v10^{}; git branch below v10^{}~");
    case.push("server long inner below main", "30k").succeeds().never_says("the tip of");
    assert!(first_branches(&case).contains(&"main".to_owned()));

    case.start_over();
    case.push("server inner long:refs/heads/main", "30k")
        .succeeds()
        .says("the tip of refs/heads/inner goes ahead");
    assert_eq!(first_branches(&case), ["inner", "main"]);

    case.start_over();
    case.in_work("git update-ref refs/heads/main $(git commit-tree -m own -p main main^{tree})");
    case.push("server main inner long", "30k").succeeds().never_says("the tip of");
    assert!(first_branches(&case).contains(&"main".to_owned()));
    case.assert_landed("inner");
}

#[test]
fn a_temporary_branch_on_an_empty_server_comes_with_a_warning() {
    let case = PartsCase::new();
    let push = |refspec: &str| case.push(refspec, "40k").config("http.pushPartRef", "refs/heads/tmp");
    push("server v20^{}:refs/heads/main").succeeds().says("may make the temporary branch refs/heads/tmp/");
    push("server main").succeeds().says("Pushing part").never_says("default branch");
    assert_eq!(case.refs(), ["refs/heads/main"]);
}

#[test]
fn where_a_push_option_waives_a_rule_the_push_goes_whole_or_says_why_not() {
    let case = PartsCase::new();
    case.hook("pre-receive", "[ \"$GIT_PUSH_OPTION_0\" = waive ]");
    case.limit(40, 413);
    (case.push("-o waive server main", "40k").fails())
        .says("parts carry no push option")
        .never_says("http.pushPartRef");
    assert!(case.refs().is_empty());

    case.server.behave();
    case.push("-o waive server main", "40k").succeeds().says("trying the push whole");
    assert!(case.server.seen_of(Kind::Push).iter().all(|push| push.has("waive") == has_user_refs(push)));
    case.assert_landed("main");
}

#[test]
fn one_refused_branch_does_not_keep_the_others_from_landing() {
    let case = PartsCase::new();
    case.sandbox.shell(
        "url=$(git -C work remote get-url server); rm -rf work
         git clone -q --depth=2 --no-tags file://$PWD/srv/source.git work; cd work; git remote add server $url
         git checkout -q --orphan own; git commit -qm own",
    );
    case.push("server main own", "40k").fails().says("main -> main (shallow update not allowed)");
    case.assert_none_over(40);
    assert_eq!(case.refs(), ["refs/heads/own"]);
    case.assert_landed("own");
}

#[test]
fn a_rule_for_all_refs_finds_the_users_identity_and_message_on_every_commit() {
    let case = PartsCase::new();
    case.in_work("git checkout -qb topic v10; git commit -qm 'a b c' --allow-empty; git checkout -q main; git merge -qm 'd e f' topic");
    case.hook(
        "pre-receive",
        &format!(
            "names=.; {NEW_COMMITS}; [ -z \"$new\" ] || ! git log --no-walk --format='%ae %ce %s' $new |
               grep -Ev '^tester@example.com tester@example.com [a-z ]+$'"
        ),
    );
    case.push_all("40k").succeeds().says("Pushing part 2").never_says("refused");
    case.assert_none_over(40);
    case.assert_as_whole();
}

#[test]
fn a_temporary_branch_names_no_issue_unless_a_rule_insists() {
    let case = PartsCase::new();
    case.in_work("git commit -q --allow-empty -m 'Fixes #12'");
    // Each rule is for the tips of all refs, and the last refuses every part.
    for (rule, on_parts) in
        [("Fixes #[0-9]", "Fixes #00"), ("Fixes #12", "Fixes #12"), ("refs/heads/main", "")]
    {
        case.start_over();
        case.hook(
            "update",
            &format!(
                "case $3 in 00000000*) exit;; esac; subject=$(git log -1 --format=%s $3)
                 echo $1 $subject | grep -q '{rule}' || exit 1; [ $1 = refs/heads/main ] || echo $subject >>subjects"
            ),
        );
        let outcome = case.push("server main", "40k").config("http.pushPartRef", "refs/heads/tmp").succeeds();
        assert_eq!(outcome.stderr.contains("message unchanged"), on_parts != "Fixes #00");
        assert_eq!(case.on_server("touch subjects; sort -u subjects"), on_parts);
        case.assert_landed("main");
    }
}

#[test]
fn a_server_that_denies_rewrites_and_deletions_keeps_one_temporary_branch_and_we_say_so() {
    let case = PartsCase::new();
    case.on_server("git config receive.denyNonFastForwards true; git config receive.denyDeletes true");
    for refspec in ["v20^{}:refs/heads/main", "main"] {
        (case
            .push(&format!("server {refspec}"), "30k")
            .config("http.pushPartRef", "refs/heads/tmp")
            .succeeds())
        .says("the server refused to delete the temporary ref refs/heads/tmp/")
        .never_says("stay reachable");
        case.assert_none_over(30);
        assert_eq!(case.temporary_refs().len(), 1);
    }
    case.assert_landed("main");
}

#[test]
fn a_hooks_refusal_of_too_many_refs_stands() {
    let case = PartsCase::new();
    case.in_work("seq 60 | sed 's,.*,create refs/heads/b& main,' | git update-ref --stdin");
    case.hook("pre-receive", "[ $(wc -l) -le 20 ] || { echo Internal Server Error; exit 1; }");
    case.push("--mirror server", "auto").retries(5).fails().says("pre-receive hook declined");
    assert_eq!((case.refs().len(), case.sizes().len()), (0, 1));
}

#[test]
fn a_push_in_parts_is_handed_over_like_any_other() {
    let case = PartsCase::new();
    let url = case.server.url_as("tester:secret@", "repo.git");
    for passing in [0, 2] {
        case.start_over();
        let (mut guard, mut count) = (NtlmGuard::default(), 0);
        case.server.script(move |request| {
            count += usize::from(request.method == "POST");
            if request.method == "POST" && count > passing { guard.decide(request) } else { Act::Pass }
        });
        let outcome = case.push(&format!("{url} main"), "40k").may_hand_over().succeeds();
        assert_eq!(outcome.hand_overs(), 1);
        case.assert_landed("main");
        // Our helper cannot log in to delete the parts that had landed.
        assert_eq!(case.temporary_refs().len(), outcome.stderr.matches("--delete refs/push-parts/").count());
    }
}

#[test]
fn a_branch_is_not_refused_for_another_branchs_file_that_its_own_is_a_delta_on() {
    let case = PartsCase::new();
    case.in_work(
        "git push -q ../srv/repo.git main; head -c 30000 /dev/urandom >../text
         git checkout -qb good; cp ../text file; head -c 30000 /dev/urandom >other; git add .; git commit -qm good
         git checkout -qb bad main; (cat ../text; echo secret) >file; git add .; git commit -qm bad; git repack -adfq",
    );
    let secret = case.sandbox.tip("work", "bad:file");
    case.hook("update", &format!("! git rev-list --objects $3 2>/dev/null | grep -q {secret}"));
    case.limit(40, 413);
    case.push("server good bad", "40k").fails().says("bad (hook declined)");
    case.assert_landed("good");
}

#[test]
fn a_push_that_is_tried_whole_has_each_delta_after_its_base() {
    let case = PartsCase::new();
    // The subtree is a delta on the tree that holds it, which the server has from a branch that is gone.
    case.in_work(
        "mkdir x; for n in $(seq 120); do echo $n >x/$n; done; git add .; git commit -qm x; git push -q ../srv/repo.git main
         for n in $(seq 110); do head -c 900 /dev/urandom >y$n; done; mkdir x/0; cp x/[1-9]* x/0; echo 1 >x/0/new; echo 1 >x/new
         git add .; git commit -qm copy; git repack -adfq; git push -q ../srv/repo.git main:gone; git push -q ../srv/repo.git :gone",
    );
    case.hook("update", "case $1 in refs/push-parts/*) exit 1;; esac");
    case.push("server main", "64k").succeeds().says("trying the push whole");
    case.on_server("git verify-pack objects/pack/*.idx");
    case.assert_landed("main");
}

#[test]
fn a_pack_that_the_server_cannot_take_stops_every_ref_and_above_all_a_deletion() {
    let case = PartsCase::new();
    case.in_work("git push -q ../srv/repo.git main:old; git branch -D side; git tag | xargs git tag -d");
    let rename = "server main :old";
    case.in_work(
        "printf '[submodule \"x\"]\\npath = x\\nurl = -bad\\n' >.gitmodules
         for n in 1 2 3; do head -c 30000 /dev/urandom >f$n; done; git add .; git commit -qm bad",
    );
    case.limit(40, 413);
    case.push(rename, "auto").fails();
    assert_eq!(case.refs(), ["refs/heads/old"]);

    case.in_work(
        "git update-ref refs/heads/main $(git cat-file commit main~ | sed '/^author/s/>//' | git hash-object -t commit -w --literally --stdin)
         git update-ref refs/heads/main $(git commit-tree -m good -p main main^{tree})
         for n in $(seq 100); do echo create refs/tags/t$n main~2; done | git update-ref --stdin",
    );
    case.push(&format!("--tags {rename}"), "4k").fails().says("in batches").says("remote unpack failed");
    assert_eq!(case.refs(), ["refs/heads/old"]);
}

#[test]
fn a_rule_that_outlasts_a_gateway_is_not_passed_by_sending_commits_ahead() {
    let case = PartsCase::new();
    // Only a request with many new commits takes too long.
    case.hook(
        "pre-receive",
        "exit $(grep refs/heads/ | cut -d' ' -f2 | git rev-list --stdin --not --all | sed -n 30p | wc -l)",
    );
    case.server.script(|request| {
        match crate::parts_case::has_user_refs(request) && request.body.len() > 5000 {
            true => Act::status(504, &[]).after_work(),
            false => Act::Pass,
        }
    });
    let run = case.push("server main", "auto").retries(1).config("http.maxRetryTime", 0);
    run.fails().says("[remote failure]").never_says("go ahead");
    assert_eq!(case.refs(), case.temporary_refs());
}
