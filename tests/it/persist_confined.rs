//! `http.persist` gives a command no trust and no reach beyond its own, however it is confined, and whoever it is.

use std::io::Write;

use crate::support::pki::Certificate;
use crate::support::{Flavor, wait_for};
use crate::{lists_refs, persisting};

/// Runs its other arguments with a filter under which no network socket can be opened, or with one that allows all.
/// Either way the system shows only that there is a filter.
const SECCOMP: &str = r#"
import ctypes, os, platform, struct, sys
call = {"x86_64": 41, "aarch64": 198}[platform.machine()] if sys.argv[1] == "closed" else 9999
rules = [(32, 0, 0, 0), (21, 0, 3, call), (32, 0, 0, 16), (21, 1, 0, 1), (6, 0, 0, 0x50001), (6, 0, 0, 0x7FFF0000)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in rules))
libc = ctypes.CDLL(None)
assert libc.prctl(38, 1, 0, 0, 0) == 0
assert libc.prctl(22, 2, struct.pack("HP", len(rules), ctypes.addressof(code)), 0, 0) == 0
os.execvp(sys.argv[2], sys.argv[2:])
"#;

/// The same under Landlock, of which the system shows nothing: it may connect to no TCP port, or to any.
const LANDLOCK: &str = r#"
import ctypes, os, struct, sys
libc = ctypes.CDLL(None)
assert libc.prctl(38, 1, 0, 0, 0) == 0
if sys.argv[1] == "closed":
    assert libc.syscall(446, libc.syscall(444, struct.pack("QQ", 0, 2), ctypes.c_size_t(16), 0), 0) == 0
os.execvp(sys.argv[2], sys.argv[2:])
"#;

#[test]
fn in_a_chroot_the_same_path_is_another_authority() {
    let (sandbox, server, url) = persisting(Flavor::Http2);
    Certificate::authority("stranger", "stranger").make(&sandbox);
    let root = sandbox.root().display();
    let list = format!("git -c http.sslCAInfo={root}/pki/ca.pem ls-remote {url}");
    let script = sandbox.script(
        "jailed",
        &format!(
            "set -e; {list}; mkdir jail; mount --rbind / jail; chroot jail {list}
             mount --bind pki/stranger.pem jail{root}/pki/ca.pem; chroot jail {list}"
        ),
    );
    let outcome =
        sandbox.ours_in_shell(&format!("unshare -rm {script}")).fails().says("SSL certificate problem");
    assert_eq!((outcome.stdout.matches("refs/heads/main").count(), server.connections_used()), (2, 2));
}

#[test]
fn a_path_that_depends_on_the_process_is_read_by_the_command_alone() {
    let (sandbox, _server, url) = persisting(Flavor::Http2);
    let list =
        sandbox.ours(&format!("ls-remote {url}")).config("http.sslCAInfo", "/proc/self/cwd/pki/ca.pem");
    lists_refs(list.finish()).says("ignoring http.persist").says("it sees other files");
}

#[test]
fn a_command_that_may_not_use_the_network_cannot_borrow_it() {
    let (sandbox, server, url) = persisting(Flavor::Plain);
    sandbox.write("seccomp.py", SECCOMP);
    let list = |sandboxed: &str| sandbox.ours_in_shell(&format!("{sandboxed} git ls-remote {url}"));
    sandbox.write("landlock.py", LANDLOCK);
    let mut sandboxes =
        vec![("unshare -r", "unshare -rn"), ("python3 seccomp.py open", "python3 seccomp.py closed")];
    match sandbox.shell("python3 landlock.py closed echo yes || :").as_str() {
        "yes" => sandboxes.push(("python3 landlock.py open", "python3 landlock.py closed")),
        _ => writeln!(std::io::stderr(), "not tried under Landlock, which needs Linux 6.7").unwrap(),
    }
    for (free, confined) in sandboxes {
        list("").succeeds();
        list(free).succeeds().traces("http/persist-connection");
        server.behave();
        list(confined).fails().says("Failed to connect");
        assert!(server.seen().is_empty());
    }
}

#[test]
fn each_end_refuses_another_user_even_if_the_folder_lets_that_one_in() {
    let (sandbox, _server, url) = persisting(Flavor::Plain);
    let list = || lists_refs(sandbox.ours(&format!("ls-remote {url}")).finish());
    list();
    let socket = sandbox.shell("find $PWD/tmp -type s");
    let ask = sandbox.write(
        "ask.py",
        r#"
import socket, sys
peer = socket.socket(socket.AF_UNIX); peer.connect(sys.argv[1])
try: peer.sendall(b'M\0\0\0\x0a"Describe"'); print(peer.recv(999))
except OSError: print(b"")
"#,
    );
    sandbox.shell(&format!("chmod 777 tmp; mkdir -m 777 open; chmod 777 {socket}; ln {socket} open/keeper"));
    assert!(sandbox.shell(&format!("python3 {ask} open/keeper")).contains("127.0.0.1"));
    let stranger = sandbox.as_second_user();
    assert_eq!(sandbox.shell(&format!("{stranger} python3 {ask} open/keeper")), "b''");

    let listen = sandbox.write(
        "listen.py",
        r#"
import os, socket
os.umask(0); listener = socket.socket(socket.AF_UNIX); listener.bind("open/new"); listener.listen()
os.rename("open/new", "open/impostor"); print(listener.accept()[0].recv(999))
"#,
    );
    let impostor = sandbox.script_expecting(&format!("{stranger} python3 {listen}"), None).start();
    wait_for("the impostor", || sandbox.exists("open/impostor"));
    sandbox.shell(&format!("mv open/impostor {socket}"));
    list().says("another user is at its other end");
    assert_eq!(impostor.finish().stdout, "b''\n");
}
