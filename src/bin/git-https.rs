//! The `git https` command, which is also the `git` launcher.

fn main() -> std::process::ExitCode {
    git_remote_https::cli_main()
}
