//! Logins whose signature grows old during a resume, which their hosts answer with 403.

use crate::cut_case::Case;
use crate::support::faults::fault;
use crate::support::{Act, End, Kind};

/// Has a credential helper that logs its calls give `password`, which is a word of the shell.
fn sign_with(case: &Case, password: &str) {
    let log = case.sandbox.path("calls");
    let script = format!("echo $1 >>{log}; [ $1 != get ] || printf 'username=u\\npassword=%s\\n' {password}");
    case.sandbox
        .git(&format!("config --global credential.helper {}", case.sandbox.script("signer", &script)));
    case.sandbox.remove("calls");
}

/// Does `first` to the first request for a pack, after which the login that it had is too old.
fn expire_after(case: &Case, first: Act) {
    let mut expired = None;
    case.server.script(move |request| match request.header("authorization").map(str::to_owned) {
        None => fault("401", request, 0),
        login if login == expired => Act::status(403, &[]),
        login if request.kind() == Kind::Fetch && expired.is_none() => {
            expired = login;
            first.clone()
        }
        _ => Act::Pass,
    });
}

#[test]
fn a_resume_goes_on_only_with_a_login_that_differs_and_erases_nothing() {
    let case = Case::clone_with(":", "");
    let fresh = format!("$(wc -l <{})", case.sandbox.path("calls"));
    let cut = Act::Cut(case.length / 2, End::Close);

    sign_with(&case, &fresh);
    expire_after(&case, cut.clone());
    case.run().succeeds().says("resuming").never_says("start over");
    assert_eq!(case.sandbox.read("calls"), "get\nstore\nget\nstore\n");
    case.assert_as_uncut();

    sign_with(&case, "same");
    expire_after(&case, cut);
    case.run().fails().says("403");
    assert_eq!((&*case.sandbox.read("calls"), case.parts().len()), ("get\nstore\nget\n", 1));

    // This run has met no fault of its own by the time that its login expires.
    sign_with(&case, &fresh);
    expire_after(&case, Act::Pass);
    case.run().succeeds().says("resuming from an earlier run").never_says("start over");
    assert_eq!(case.sandbox.read("calls"), "get\nstore\nget\nstore\n");
    case.assert_as_uncut();
}
