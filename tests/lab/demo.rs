//! Two clones that the stock helper fails: one behind a rate limit, and one that is cut off.

use crate::support::history::{History, fingerprint};
use crate::support::{Act, End, Flavor, Kind, Sandbox, Server};

pub fn run() -> bool {
    let sandbox = Sandbox::new();
    History { commits: 1000, files: 400, seed: 1 }.generate(&sandbox, "demo", "");
    let server = Server::start(&sandbox, Flavor::Http2);
    let url = server.url("demo.git");

    println!("\n1. The server answers every other request with 429 Too Many Requests.\n");
    let mut is_limited = false;
    server.script(move |_| {
        is_limited = !is_limited;
        if is_limited { Act::status(429, &[("retry-after", "1")]) } else { Act::Pass }
    });
    clone(&sandbox, &url, "limited");

    println!("\n2. The connection is lost two thirds into the pack.\n");
    let pack_size: usize = sandbox.shell("cat srv/demo.git/objects/pack/*.pack | wc -c").parse().unwrap();
    server.fault(Kind::Fetch, 1, Act::Cut(pack_size * 2 / 3, End::Close));
    clone(&sandbox, &url, "cut");

    sandbox.assert_clean("cut");
    assert!(fingerprint(&sandbox, "cut") == fingerprint(&sandbox, "limited"), "the clones differ");
    println!(
        "\nBoth clones are the same, and sound. The cut one took {:.2} times the pack's size.",
        server.bytes_sent() as f64 / pack_size as f64
    );
    true
}

fn clone(sandbox: &Sandbox, url: &str, folder: &str) {
    let arguments = ["run", "git", "-c", "http.maxRetries=3", "clone", url, folder];
    println!("$ git https {}", arguments.join(" "));
    assert!(sandbox.command(sandbox.programs.join("git-https")).args(arguments).status().unwrap().success());
}
