use crate::support::{Act, Flavor, Kind};
use crate::{fixture, lists_refs, served};

fn setting(cookies: &'static [&str]) -> Act {
    Act::rewrite(move |answer, body| {
        answer.headers.extend(cookies.iter().map(|cookie| ("set-cookie".into(), cookie.to_string())));
        body
    })
}

#[test]
fn both_formats_are_read_however_the_file_was_saved() {
    let (sandbox, server, url) = served(Flavor::Plain);
    let clean = std::fs::read_to_string(fixture("cookies.txt")).unwrap();
    for form in [clean.clone(), format!("\u{feff}{}", clean.replace('\n', "\r\n\r\n"))] {
        server.behave();
        let run =
            sandbox.ours(&format!("ls-remote {url}")).config("http.cookieFile", sandbox.write("jar", form));
        lists_refs(run.finish()).never_says("warning");
        assert_eq!(server.seen()[0].header("cookie"), Some("deep=1; header=4; hidden=3; empty=; plain=2"));
    }
    let run = sandbox
        .ours(&format!("ls-remote {url}"))
        .config("http.cookieFile", sandbox.write("jar", "\n127.0.0.1 FALSE / FALSE 0 a hidden\n"));
    lists_refs(run.finish()).says("ignoring line 2").never_says("hidden");
}

#[test]
fn the_empty_value_keeps_cookies_for_the_run_and_no_value_keeps_none() {
    let (sandbox, server, url) = served(Flavor::Plain);
    server.always(Kind::Discovery, setting(&["session=1; Path=/"]));
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).config("http.cookieFile", "").finish());
    lists_refs(sandbox.ours(&format!("ls-remote {url}")).finish());
    let sent: Vec<_> = server
        .seen_of(Kind::LsRefs)
        .iter()
        .map(|request| request.header("cookie").map(str::to_owned))
        .collect();
    assert_eq!(sent, [Some("session=1".to_owned()), None]);
}

#[test]
fn saving_is_private_and_atomic_and_loses_no_line() {
    let (sandbox, server, url) = served(Flavor::Plain);
    sandbox.shell(&format!(
        "mkdir jars; install -m 644 {} jars/real; ln -s jars/real jar; ln jars/real before",
        fixture("cookies.txt")
    ));
    server.always(
        Kind::Discovery,
        setting(&[
            "plain=new; Path=/; HttpOnly",
            "hidden=; Path=/; Max-Age=0",
            "foreign=1; Domain=example.com",
        ]),
    );
    lists_refs(
        sandbox
            .ours(&format!("ls-remote {url}"))
            .config("http.cookieFile", "jar")
            .config("http.saveCookies", true)
            .finish(),
    );

    let saved = sandbox.read("jar");
    assert!(saved.ends_with("#HttpOnly_127.0.0.1\tFALSE\t/\tFALSE\t0\tplain\tnew\n"), "{saved}");
    assert!(saved.contains("elsewhere") && saved.contains("Set-Cookie: header=4"), "{saved}");
    assert!(
        !saved.contains("hidden") && !saved.contains("foreign") && !saved.contains("plain\t2"),
        "{saved}"
    );
    assert_eq!(sandbox.shell("ls -A jars; stat -c %a jars/real; readlink jar"), "real\n600\njars/real");
    assert_eq!(sandbox.read("before"), std::fs::read_to_string(fixture("cookies.txt")).unwrap());

    server.behave();
    lists_refs(sandbox.stock(&format!("ls-remote {url}")).config("http.cookieFile", "jar").finish());
    assert!(server.seen()[0].header("cookie").unwrap().contains("plain=new"));
}
