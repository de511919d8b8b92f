//! Gives libFuzzer's inputs to the property named by `FUZZ_TARGET`. See `scripts/fuzz`.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    use git_remote_https::properties::{Property, TARGETS};
    static PROPERTY: std::sync::LazyLock<Property> = std::sync::LazyLock::new(|| {
        let wanted = std::env::var("FUZZ_TARGET").expect("set FUZZ_TARGET");
        TARGETS.into_iter().find(|(name, _)| *name == wanted).expect("no such target").1
    });
    PROPERTY(input);
});

#[cfg(not(fuzzing))]
fn main() -> std::process::ExitCode {
    eprintln!("this needs the flags that scripts/fuzz builds it with");
    std::process::ExitCode::FAILURE
}
