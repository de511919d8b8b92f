//! Package managers that run git, against a server that limits every other request.

use crate::support::{Act, Flavor, Sandbox, Server};
use crate::switching::{in_shell, install};

/// Runs `script` under `git https run`, and again after `git https enable`.
fn works_both_ways(files: &[(&str, &str)], script: &str, expected: &str) {
    let sandbox = Sandbox::new();
    install(&sandbox);
    for (name, content) in files {
        sandbox.write(&format!("package/{name}"), content);
    }
    let server = Server::start(&sandbox, Flavor::Http2);
    let url = server.url("package.git");
    sandbox.shell("cd package; git init -q; git add .; git commit -qm package; git clone -q --bare . ../srv/package.git");
    sandbox.git("config --global http.maxRetries 3");
    let script = sandbox.script(
        "client",
        &format!("set -e; rm -rf project; mkdir project; cd project; {}", script.replace("URL", &url)),
    );

    // The package managers are this machine's, and the git is the sandbox's.
    let tools = format!(
        "PATH=$PATH:{}:{}",
        std::path::Path::new(env!("CARGO")).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    for command in [format!("git https run {script}"), format!("git https enable; hash -r; {script}")] {
        let mut limited = std::collections::HashSet::new();
        server.script(move |request| match limited.insert(request.connection) {
            true => Act::status(429, &[("retry-after", "0")]),
            false => {
                limited.remove(&request.connection);
                Act::Pass
            }
        });
        in_shell(&sandbox, &format!("{tools}; {command}"), Some(true))
            .succeeds()
            .says(expected)
            .traces("http/429-retry-attempt:1");
    }
}

#[test]
fn pip_installs_from_git() {
    works_both_ways(
        &[
            (
                "setup.py",
                "import setuptools; setuptools.setup(name='sample', version='1', py_modules=['sample'])",
            ),
            ("sample.py", "print('from pip')"),
        ],
        "/usr/bin/python3 -m pip install -q --no-index --no-build-isolation --no-cache-dir --disable-pip-version-check --target . git+URL; /usr/bin/python3 sample.py",
        "from pip",
    );
}

#[test]
fn cargo_fetches_with_the_git_command() {
    works_both_ways(
        &[("Cargo.toml", "[package]\nname = 'sample'\nversion = '1.2.3'\nedition = '2021'"), ("src/lib.rs", "")],
        "export CARGO_HOME=$PWD/.cargo CARGO_NET_GIT_FETCH_WITH_CLI=true CARGO_NET_RETRY=0
         cargo init -q --vcs none; echo \"sample = { git = 'URL' }\" >>Cargo.toml; cargo fetch -q; cat Cargo.lock",
        "1.2.3",
    );
}

#[test]
fn npm_installs_a_git_dependency() {
    works_both_ways(
        &[
            ("package.json", r#"{"name": "sample", "version": "1.0.0"}"#),
            ("index.js", "console.log('from npm')"),
        ],
        "echo {} >package.json; npm install --cache .cache --registry URL --no-audit --no-fund --no-update-notifier git+URL; node -e 'require(\"sample\")'",
        "from npm",
    );
}

#[test]
fn submodules_update_recursively_in_parallel() {
    works_both_ways(
        &[("file", "from a submodule")],
        "rm -rf ../srv/middle.git; git clone -q URL middle; git -C middle submodule add -q URL inner; git -C middle commit -qm inner
         git clone -q --bare middle ../srv/middle.git; git init -q top; cd top
         for n in 1 2 3 4; do git submodule add -q $(dirname URL)/middle.git m$n; done; git commit -qm top; cd ..
         git clone -q top copy; git -C copy submodule update --init --recursive --jobs 4; cat copy/m4/inner/file",
        "from a submodule",
    );
}
