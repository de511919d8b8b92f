//! The README, `docs` and the manual pages: their examples run, and their links lead somewhere.

use std::path::{Path, PathBuf};

use crate::cloned;
use crate::support::Flavor;
use crate::switching::{in_shell, install};

/// These build the project or run its tests, which a test cannot do.
const BUILD_COMMANDS: [&str; 2] = ["cargo install ", "scripts/"];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages(folder: &str, extension: &str) -> Vec<(PathBuf, String)> {
    let paths = std::fs::read_dir(root().join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.extension().is_some_and(|found| found == extension));
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

fn markdown_pages() -> Vec<(PathBuf, String)> {
    [pages("", "md"), pages("docs", "md")].concat()
}

fn between<'a>(text: &'a str, start: &'a str, end: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(start).skip(1).map(move |rest| rest.split_once(end).unwrap().0)
}

#[test]
fn every_example_runs_as_written() {
    let mut examples = Vec::new();
    for (_, text) in markdown_pages() {
        examples.extend(between(&text, "```sh\n", "```").map(str::to_owned));
    }
    for (_, text) in pages("docs/man", "1") {
        examples.extend(between(&text, ".EX\n", ".EE").map(|example| example.replace(r"\-", "-")));
    }
    assert!(examples.len() > 30);

    let (sandbox, _server, url) = cloned(Flavor::Http2);
    install(&sandbox);
    sandbox.commit("work", 10);
    sandbox.shell("mkdir pristine; cp -a bin home work pristine");
    for example in examples {
        println!("{example}");
        let lines =
            example.lines().filter(|line| !BUILD_COMMANDS.iter().any(|start| line.starts_with(start)));
        let script = sandbox.write("example", lines.collect::<Vec<_>>().join("\n"));
        let connects =
            ["git clone", "git fetch", "git push", "git ls-remote"].map(|word| example.contains(word));
        let by_ours = (connects.contains(&true) && !example.contains("git https stock")).then_some(true);
        // A page that shows a feature takes it that the helper is on.
        let switch_on = if ["git https e", "git https setup"].iter().any(|way| example.contains(way)) {
            ""
        } else {
            "git https enable; hash -r;"
        };
        in_shell(&sandbox, &format!("{switch_on} cd work; bash -e {script}"), by_ours)
            .env("REPOSITORY", &url)
            .succeeds()
            .never_says("warning: ");
        sandbox.shell("rm -rf bin home work; cp -a pristine/* .");
    }
}

#[test]
fn every_link_leads_to_a_page_and_a_heading() {
    let anchor = |heading: &str| {
        let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.replace(|letter: char| !letter.is_alphanumeric() && letter != '-', "")
    };
    let mut count = 0;
    for (page, text) in markdown_pages() {
        for link in between(&text, "](", ")") {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name("").join(file) };
            let target =
                std::fs::read_to_string(target).unwrap_or_else(|_| panic!("{page:?} links to {link}"));
            let mut headings = target.lines().filter(|line| line.starts_with('#'));
            assert!(
                wanted.is_empty() || headings.any(|line| anchor(line) == wanted),
                "{page:?} links to {link}"
            );
            count += 1;
        }
    }
    assert!(count > 50);
}

#[test]
fn every_setting_that_the_helper_reads_is_listed() {
    let listed = std::fs::read_to_string(root().join("docs/settings.md")).unwrap();
    let sources = pages("src/settings", "rs");
    let code = sources.iter().map(|(_, text)| text.split("#[cfg(test)]").next().unwrap());
    let names = code.flat_map(|code| between(code, "\"http.", "\""));
    let names: Vec<&str> =
        names.filter(|name| !name.is_empty() && name.chars().all(char::is_alphanumeric)).collect();
    assert!(names.len() > 40);
    for name in names {
        assert!(listed.contains(&format!("`http.{name}")), "http.{name}");
    }
}
