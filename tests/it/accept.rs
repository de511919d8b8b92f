//! `scripts/accept`, which other systems' builds must pass, on this one's.

use crate::support::Sandbox;

#[test]
fn this_build_does_all_that_is_asked_of_another_systems() {
    let sandbox = Sandbox::new();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/accept");
    let output = sandbox.command(script).arg(&sandbox.programs).output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.ends_with("ok      switches_off\n"), "{said}");
}
