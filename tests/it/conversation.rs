use crate::support::{Act, Flavor, Kind};
use crate::{ADVERTISEMENT, converse, fixture, served};

/// Each fixture is a reply to discovery, then a line `---`, then what the helper must make of it.
#[test]
fn sample_advertisements_give_the_recorded_answers() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let samples: Vec<_> = std::fs::read_dir(fixture("advertisements")).unwrap().collect();
    assert!(samples.len() >= 8);
    for sample in samples {
        let sample = std::fs::read_to_string(sample.unwrap().path()).unwrap();
        let (reply, expected) = sample.split_once("---\n").unwrap();
        let packet = |line: &str| match line {
            "0000" | "0001" => line.to_owned(),
            _ => {
                let payload = line.replace("\\0", "\0").replace("\\n", "\n");
                format!("{:04x}{payload}\n", payload.len() + 5)
            }
        };
        server.always(
            Kind::Discovery,
            Act::typed(200, ADVERTISEMENT, reply.lines().map(packet).collect::<String>()),
        );
        let outcome = converse(&sandbox, &url, "option object-format\nlist\n\n").finish();
        assert_eq!((outcome.stdout + &outcome.stderr).replace(&url, "URL"), expected);
    }
}

#[test]
fn options_are_answered_as_the_stock_helper_answers_them() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    let options = [
        "verbosity 2",
        "verbosity x",
        "progress true",
        "progress maybe",
        "depth 3",
        "depth x",
        "deepen-since 1",
        "deepen-not v1",
        "deepen-relative true",
        "followtags true",
        "dry-run false",
        "check-connectivity true",
        "cas \"refs/heads/\\303\\251:0\"",
        "force-if-includes true",
        "cloning true",
        "update-shallow true",
        "pushcert if-asked",
        "pushcert x",
        "atomic true",
        "push-option \"a\\tb\"",
        "family ipv6",
        "family x",
        "from-promisor 1",
        "refetch true",
        "filter blob:none",
        "object-format",
        "object-format true",
        "unheard-of 1",
    ];
    let commands = format!("capabilities\n{}\n", options.map(|option| format!("option {option}\n")).concat());
    let ours = converse(&sandbox, &url, &commands).succeeds().stdout;
    assert_eq!(ours, sandbox.stock(&format!("remote-https origin {url} <commands")).succeeds().stdout);
    assert_eq!(ours.matches("ok\n").count(), 22);
}

#[test]
fn unknown_and_broken_commands_are_named() {
    let (sandbox, _server, url) = served(Flavor::Plain);
    converse(&sandbox, &url, "frobnicate\n").fails().says("unknown command 'frobnicate'");
    converse(&sandbox, &url, "push a:b\nlist\n\n").fails().says("does not support list");
    converse(&sandbox, &url, "stateless-connect git-upload-pack\n0010command")
        .fails()
        .says("bytes of body are still expected");
}

#[test]
fn both_programs_give_help_and_version() {
    let sandbox = crate::Sandbox::new();
    for name in ["git-https", "git-remote-https"] {
        let program = sandbox.programs.join(name).display().to_string();
        assert_eq!(
            sandbox.shell(&format!("{program} --version")),
            format!("{name} {}", env!("CARGO_PKG_VERSION"))
        );
        assert!(sandbox.shell(&format!("{program} --help")).starts_with("usage: "));
        sandbox.script_expecting(&program, None).fails().says("usage: ");
    }
}
