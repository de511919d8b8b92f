//! What both helpers start from: the server `srv/repo.git` with its rules, the repository `work`, and
//! the command.

use super::case::{Case, Work};
use super::history::{self, BAD_FILE, BAD_MESSAGE};
use crate::support::Sandbox;
use crate::support::history::HALF_FRESH;

/// What the names of our temporary refs match, as an extended regular expression.
const TEMPORARY: &str = "refs/(push-parts|heads/tmp)/";
const OLD_REFS: &str = "'refs/old/*:refs/*'";
const NEW_REFS: &str = "'refs/heads/*:refs/heads/*' 'refs/tags/*:refs/tags/*'";
const FIXED_DATE: &str = "export GIT_AUTHOR_DATE='1700000000 +0000' GIT_COMMITTER_DATE='1700000000 +0000'";

pub fn is_temporary(name: &str) -> bool {
    name.starts_with("refs/push-parts/") || name.starts_with("refs/heads/tmp/")
}

/// Makes it all, and returns the arguments of git.
pub fn build(sandbox: &Sandbox, case: &Case, url: &str) -> String {
    history::generate(sandbox, case);
    if case.has("protocol") {
        sandbox.git(&format!("config --global protocol.version {}", case.get("protocol")));
    }
    if case.has_login() {
        let signer = sandbox.script("signer", "[ $1 != get ] || printf 'username=u\\npassword=%s\\n' $$");
        sandbox.git(&format!("config --global credential.helper {signer}"));
    }
    let refs = match (case.work, case.get("server")) {
        (Work::Push, "empty") => None,
        (Work::Push, _) => Some(OLD_REFS),
        _ => Some(NEW_REFS),
    };
    sandbox.shell(&make_server(case, refs));
    match case.work {
        Work::Logins => unreachable!("that family has its own world"),
        Work::Clone => prepare_clone(sandbox, case, url),
        Work::Fetch => prepare_fetch(sandbox, case, url),
        Work::Push => {
            install_rules(sandbox, case);
            prepare_push(sandbox, case, url)
        }
    }
}

fn init(case: &Case, folder: &str) -> String {
    let hash = if case.has("hash") { case.get("hash") } else { "sha1" };
    format!("git init -q --bare --template= --object-format={hash} {folder}")
}

/// A script that makes the bare repository `old.git`.
fn make_old(case: &Case) -> String {
    format!(
        "{}; git -C old.git fetch -q --no-tags ../source.git {OLD_REFS}; git -C old.git config uploadpack.allowFilter true
         git -C old.git config uploadpack.allowAnySHA1InWant true",
        init(case, "old.git")
    )
}

fn make_server(case: &Case, refs: Option<&str>) -> String {
    let store = case.get("store");
    let fill = refs.map_or(":".into(), |refs| {
        let limit = if store == "loose" { 1_000_000 } else { 1 };
        let depth = if store == "shallow" { "--depth=4" } else { "" };
        format!(
            "git -c fetch.unpackLimit={limit} fetch -q --no-tags {depth} file://$PWD/../../source.git {refs}"
        )
    });
    let settings = format!(
        "[http]\\nreceivepack\\n[uploadpack]\\nallowFilter={}\\n[repack]\\nuseDeltaBaseOffset={}\\n\
         [receive]\\nfsckObjects\\nadvertisePushOptions\\nautogc=false\\ncertNonceSeed=seed\\ncertNonceSlop=600\\n\
         denyDeletes={}\\ndenyNonFastForwards={}\\nshallowUpdate={}\\n[core]\\nfsync=none\\n",
        !case.has("filters"),
        case.get("offers") != "no-offset-deltas",
        case.has("deny-deletes"),
        case.has("deny-rewrites"),
        case.has("shallow-updates"),
    );
    let repack = match store {
        "bitmaps" => "git repack -adbq",
        "half-fresh" if refs.is_some() => HALF_FRESH,
        _ => ":",
    };
    format!("{}; cd srv/repo.git; printf '{settings}' >>config; {fill}; {repack}", init(case, "srv/repo.git"))
}

/// Each hook logs what it sees of the user's refs to `srv/repo.git/log`.
fn install_rules(sandbox: &Sandbox, case: &Case) {
    let refuse_if = match case.get("rule") {
        "commit" => format!("new '^refs/heads/' --format=%s | grep -q {BAD_MESSAGE}"),
        "file" => format!("new '^refs/heads/' --objects | grep -q {BAD_FILE}"),
        "ref" => "echo \"$all\" | grep -q 'heads/topic$'".into(),
        "committer" => "own=$all; new . --format=%ce | grep @ | grep -qv tester@example.com".into(),
        "waived" => "[ -z \"$GIT_PUSH_OPTION_0\" ]".into(),
        "namespace" => "[ \"$all\" != \"$own\" ]".into(),
        "few-refs" => "[ $(echo \"$all\" | wc -l) -gt 30 ]".into(),
        _ => "false".into(),
    };
    let is_slow = case.starting_with("fault").any(|(_, fault)| fault.contains("working"));
    let hook = |name: &str, body: &str| sandbox.script(&format!("srv/repo.git/hooks/{name}"), body);
    sandbox.shell("mkdir srv/repo.git/hooks");
    hook(
        "pre-receive",
        &format!(
            r#"all=$(cat); own=$(echo "$all" | grep -Ev ' {TEMPORARY}')
            new() {{ names=$1; shift
              tips=$(echo "$own" | awk -v names=$names '$2 !~ /^0+$/ && $3 ~ names {{ print $2 }}')
              # Below a refused shallow commit the walk fails, at a place that depends on the server's refs.
              found=$(echo "$tips" | git rev-list "$@" --stdin --not --all) && echo "$found" | grep .; }}
            echo $GIT_PUSH_CERT >>certificates
            if [ "$own" ]; then {{
              echo "$own" | sed "s/^/pre-receive /; s/$/ $GIT_PUSH_OPTION_0 ${{GIT_PUSH_CERT:+signed}} $GIT_PUSH_CERT_NONCE_STATUS/"
              new . | sed 's/^/new-commit /'; new . --objects --no-object-names | sed 's/^/new-object /'; }} >>log
              sleep {}
            elif [ "$GIT_PUSH_OPTION_0$GIT_PUSH_CERT" ]; then echo part-with-option-or-signature >>log; fi
            ! {{ {refuse_if}; }}"#,
            if is_slow { "0.3" } else { "0" }
        ),
    );
    hook("post-receive", &format!("grep -Ev ' {TEMPORARY}' | sed 's/^/post-receive /' >>log"));
    let refuse_if = match case.get("update-rule") {
        "topic" => "[ $1 = refs/heads/topic ]".to_owned(),
        "secret" => format!(
            "{{ [ -e verdict-$3 ] || git rev-list --objects $3 2>/dev/null | grep {BAD_FILE} >verdict-$3; [ -s verdict-$3 ]; }}"
        ),
        _ => String::new(),
    };
    if !refuse_if.is_empty() {
        // It starts few programs, or with hundreds of refs a busy machine would outlast a watch of the refs.
        let log = r#"case $1 in refs/push-parts/* | refs/heads/tmp/*) ;; *) echo "update $*" >>log; esac"#;
        hook("update", &format!("{log}; ! {refuse_if}"));
    }
    if case.get("refspecs") == "review" {
        sandbox.take_reviews();
    }
}

fn prepare_push(sandbox: &Sandbox, case: &Case, url: &str) -> String {
    let start = case.get("start");
    let clone = match start {
        "shallow" => "--depth=5 --no-single-branch file://$PWD/source.git",
        "partial" => "--filter=blob:none file://$PWD/source.git",
        "reference" => "--shared source.git",
        _ => "source.git",
    };
    let mut script = format!(
        "{FIXED_DATE}; git clone -q --bare --template= --origin source {clone} work; cd work
         git remote add origin {url}
         git -C ../srv/repo.git for-each-ref --format='%(objectname) %(refname:strip=2)' refs/heads >../listed
         while read id name; do git update-ref refs/remotes/origin/$name $id 2>/dev/null || :; done <../listed; "
    );
    match start {
        "loose" => {
            script += "mv objects/pack/*.pack pack; rm objects/pack/*; git unpack-objects -q <pack; rm pack; "
        }
        "behind" if !case.has("server") => script += &format!("({}); ", colleague_pushes(sandbox, "topic")),
        "diverged" if !case.has("server") => {
            script += &format!("({}); ", colleague_pushes(sandbox, "main"));
            script += "git fetch -q --no-tags ../srv/repo.git +main:refs/remotes/origin/main; ";
        }
        _ => {}
    }
    sandbox.shell(&script);
    if case.has("colleague") && !case.has("server") {
        // Git runs this between the listing and the push.
        let push = colleague_pushes(sandbox, case.get("colleague"));
        sandbox.shell("mkdir work/hooks");
        sandbox.script("work/hooks/pre-push", &format!("cat >/dev/null; rm $0; {FIXED_DATE}; {push}"));
    }
    let mut words = vec!["-C work".to_owned()];
    if case.has("negotiate") {
        words.push("-c push.negotiate=true".into());
    }
    if case.has("signed") {
        let signer = "cat >/dev/null; printf '\\n[GNUPG:] SIG_CREATED \\n' >&2
                      echo -----BEGIN PGP SIGNATURE-----; echo -----END PGP SIGNATURE-----";
        words.push(format!("-c gpg.program={}", sandbox.script("signer", signer)));
    }
    words.push(format!("push --porcelain {}", case.get("force")));
    let flags = [("atomic", "--atomic"), ("option", "-o waive"), ("signed", "--signed"), ("dry-run", "-n")];
    words.extend(flags.iter().filter(|(name, _)| case.has(name)).map(|(_, flag)| flag.to_string()));
    let refspecs = match case.get("refspecs") {
        "all" => "--all origin",
        "mirror" => "--mirror origin",
        "tags" => "--tags origin main",
        "follow-tags" => "--follow-tags origin main topic",
        "mixed" => "origin main topic main~:refs/heads/new :refs/heads/gone",
        "review" => "origin main:refs/for/main",
        _ => "origin main",
    };
    format!("{} {refspecs}", words.join(" "))
}

fn colleague_pushes(sandbox: &Sandbox, branch: &str) -> String {
    format!(
        "export GIT_DIR={}; git update-ref refs/heads/{branch} $(git commit-tree -m colleague -p {branch} {branch}^{{tree}})
         git for-each-ref --format='%(refname) %(objectname)' refs/heads/{branch} >$GIT_DIR/colleague",
        sandbox.path("srv/repo.git")
    )
}

fn prepare_clone(sandbox: &Sandbox, case: &Case, url: &str) -> String {
    let mut flags = format!("{} {}", case.get("layout"), case.get("depth"));
    if case.has("filter") {
        flags += &format!(" --filter={}", case.get("filter"));
    }
    if case.has("reference") {
        // The reference has commits that the server lacks, and some that no ref of its own leads to.
        sandbox.shell(&format!(
            "{}; git -C old.git fetch -q --no-tags ../source.git $(git -C source.git rev-parse main~4); {FIXED_DATE}; cd old.git
             git branch own $(git commit-tree -m own -p main main^{{tree}})",
            make_old(case)
        ));
        flags += " --reference old.git";
    }
    format!("clone --template= {flags} {url} work")
}

fn prepare_fetch(sandbox: &Sandbox, case: &Case, url: &str) -> String {
    let clone = |flags: &str| format!("git clone -qn --template= {flags} file://$PWD/old.git work");
    let start = match case.get("start") {
        "empty" => format!("{}; git -C work remote add origin none", init(case, "work")),
        "shallow" => clone("--depth=2 --no-single-branch"),
        "partial" => clone("--filter=blob:none"),
        "reference" => clone("--reference old.git"),
        "diverged" => format!(
            "{}; (cd work; {FIXED_DATE}; for n in $(seq 40); do
               git update-ref refs/remotes/origin/main $(git commit-tree -m $n -p origin/main main^{{tree}}); done)",
            clone("")
        ),
        _ => clone(""),
    };
    if case.get("start") == "partial" {
        // Before protocol v2, a promisor must say that it serves any object.
        sandbox.git("-C srv/repo.git config uploadpack.allowAnySHA1InWant true");
    }
    let origin = if case.get("refspecs") == "fork" {
        ":".into()
    } else {
        format!("git -C work remote set-url origin {url}")
    };
    sandbox.shell(&format!("{}; {start}; {origin}", make_old(case)));
    let refspecs = match case.get("refspecs") {
        "" => "origin".to_owned(),
        "main" => "origin main".to_owned(),
        // Not the promisor, so git asks for no filter.
        "fork" => format!("{url} main:fork"),
        flag => format!("--{flag} origin"),
    };
    let is_pointless = case.get("depth") == "--unshallow" && case.get("start") != "shallow";
    format!("-C work fetch {} {refspecs}", if is_pointless { "" } else { case.get("depth") })
}
