//! The commands that have used `http.cache` before a case's own. After each, the server's history or the cache changes.

use fastrand::Rng;

use super::case::Case;
use crate::support::Sandbox;

/// Each makes `work`. `same` is the case's own command, if that is a clone.
const COMMANDS: &str = "same same same full full bare mirror branch topic no-tags depth1 depth1 depth3 deep-all blobless \
                        blobless shallow-blobless fetch by-id by-id";
const CHANGES: &str = "none commits commits commits rewrite rewrite rewind branch delete hide merge old-tag new-tag \
                       move-tag untag file-tag pull damage-pack damage-index lose-file";

/// `stepN=COMMAND+CHANGE+CHANGE`, and what the server offers beyond git's defaults.
pub fn draw(random: &mut Rng) -> Vec<(String, String)> {
    let steps = random.usize(1..=4);
    let (offers, checks) = (random.u32(..100) < 15, random.u32(..100) < 12);
    let mut one_of = |words: &'static str| random.choice(Vec::from_iter(words.split_whitespace())).unwrap();
    let mut choices = Vec::from_iter((1..=steps).map(|number| {
        (format!("step{number}"), [one_of(COMMANDS), one_of(CHANGES), one_of(CHANGES)].join("+"))
    }));
    choices.extend(offers.then(|| ("offer".into(), one_of("allowRefInWant allowSidebandAll").into())));
    choices.extend(checks.then(|| ("fsck".into(), "yes".into())));
    choices
}

/// Whether this step asks for refs by name, to a depth.
pub fn has_depth(step: &str) -> bool {
    ["depth", "deep", "shallow"].iter().any(|start| step.starts_with(start))
}

pub fn prepare(sandbox: &Sandbox, case: &Case) {
    if case.has("offer") {
        sandbox.git(&format!("-C srv/repo.git config uploadpack.{} true", case.get("offer")));
    }
    if case.has("fsck") {
        sandbox.git("config --global transfer.fsckObjects true");
    }
    if case.starting_with("step").next().is_some() {
        // Before protocol v2, a server must say that it serves any object.
        sandbox.git("-C srv/repo.git config uploadpack.allowAnySHA1InWant true");
    }
}

/// A script. `own` is the arguments of the case's own command.
pub fn command(name: &str, case: &Case, url: &str, own: &str) -> String {
    // Git itself then starts one lazy fetch inside another, without end.
    let filter = if case.get("store") == "shallow" { "" } else { "--filter=blob:none" };
    let init = format!(
        "git init -q --template= --object-format={} work",
        if case.has("hash") { "sha256" } else { "sha1" }
    );
    let flags = match name {
        "same" if own.starts_with("clone") => return format!("git {own}"),
        "fetch" | "same" => {
            return format!("{init}; git -C work fetch {url} '+refs/heads/*:refs/remotes/origin/*'");
        }
        "by-id" => {
            return format!(
                "{init}; git -C work fetch --depth=1 {url} $(git -C srv/repo.git rev-parse main)"
            );
        }
        "bare" => "--bare",
        "mirror" => "--mirror",
        "branch" => "--single-branch",
        "topic" => "--single-branch --branch=topic",
        "no-tags" => "--single-branch --no-tags",
        "depth1" => "--depth=1",
        "depth3" => "--depth=3",
        "deep-all" => "--depth=2 --no-single-branch",
        "blobless" => filter,
        "shallow-blobless" => &format!("--depth=1 {filter}"),
        _ => "",
    };
    format!("git clone --template= {flags} {url} work")
}

/// `number` sets what this change makes apart from what any other does.
pub fn change(sandbox: &Sandbox, name: &str, number: usize) {
    let flip = |kind: &str| {
        format!(
            "for file in $(find ../../home/.cache -name '*.{kind}'); do chmod u+w $file
               printf '\\377\\1' | dd of=$file bs=1 seek=$(($(wc -c <$file) * {} / 10)) conv=notrunc; done",
            number % 9 + 1
        )
    };
    let script = match name {
        "commits" => "add main main; add main main; add main main".into(),
        "rewrite" => "add main main~; git gc -q --prune=now".into(),
        "rewind" => "git update-ref refs/heads/main main~".into(),
        "branch" => format!("add extra/{number} main~"),
        "delete" => "git branch -D $(first refs/heads/extra refs/heads/side refs/heads/many)".into(),
        "hide" => "git config --add uploadpack.hideRefs refs/heads/side; git config --add uploadpack.hideRefs refs/heads/extra".into(),
        "merge" => "git update-ref refs/heads/main $(git commit-tree -m merge -p main -p topic main^{tree})".into(),
        "old-tag" => format!("git tag -am old old{number} main~"),
        "new-tag" => format!("add main main; git tag -am new new{number} main"),
        "move-tag" => "git tag -fam moved \"$(first refs/tags/v* refs/tags/old*)\" topic".into(),
        "untag" => "git tag -d $(first refs/tags/v* refs/tags/file* refs/tags/new*)".into(),
        "file-tag" => format!("git tag -am file file{number} $(git ls-tree -r --object-only main | head -n 1)"),
        "pull" => format!("add pull main; git update-ref refs/pull/{number}/head pull; git branch -D pull"),
        "damage-pack" => flip("pack"),
        "damage-index" => flip("idx"),
        "lose-file" => "rm $(find ../../home/.cache -name 'pack-*' | sort | head -n 1)".into(),
        _ => return,
    };
    // A change that finds nothing to work on is none.
    sandbox.shell(&format!(
        r#"cd srv/repo.git; set -f; export GIT_AUTHOR_DATE='1700000000 +0000' GIT_COMMITTER_DATE='1700000000 +0000' GIT_INDEX_FILE=index
        first() {{ git for-each-ref --count=1 --format='%(refname:strip=2)' "$@"; }}
        add() {{
          git read-tree $2; path=$(git ls-files | sed -n {number}p); file=$({{ git cat-file blob ":$path"; git rev-parse $2; }} | git hash-object -w --stdin)
          git update-index --add --cacheinfo "100644,$file,${{path:-new}}"
          git update-ref refs/heads/$1 $(git commit-tree -m 'change {number}' -p $2 $(git write-tree)); }}
        ({script}) >/dev/null 2>&1 || :"#
    ));
}
