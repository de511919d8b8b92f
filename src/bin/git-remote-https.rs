//! The transport helper that git starts for `https://` and `http://` remotes.

fn main() -> std::process::ExitCode {
    git_remote_https::helper_main()
}
