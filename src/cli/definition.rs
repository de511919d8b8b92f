//! The command line of `git https`. The help comes from it and, through `generated.rs`, the completions and the manual page.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{
    OsStringValueParser, PathBufValueParser, PossibleValue, PossibleValuesParser, TypedValueParser,
};
use clap::{Args, CommandFactory, Parser, ValueEnum, ValueHint};

use crate::base::url::anonymize;
use crate::base::{VERSION, console};
use crate::os::user_folders;

const MISUSE: u8 = 129;

/// Switch on and check git-remote-https, which waits out rate limits and finishes cut clones
#[derive(Parser, Debug, PartialEq)]
#[command(name = "git-https", bin_name = "git https", version = VERSION)]
#[command(args_override_self = true, disable_help_subcommand = true, arg_required_else_help = true)]
#[command(help_template = "{usage-heading} {usage}\n\n{about}\n\n{all-args}{after-help}")]
#[command(after_help = "To begin: git https setup\nFor the settings, see: git help remote-https")]
pub enum Invocation {
    /// Switch the helper on for your account, with retries and resume
    ///
    /// It does what 'enable' does, and sets http.maxRetries in your global config. It keeps any value that you have set,
    /// asks nothing, and can be run again. It prints what it has changed, and what still bypasses the helper.
    Setup(SetupFlags),
    /// Switch the helper on for your account, and change no setting
    ///
    /// It makes a link named 'git', the launcher, in the folder where PATH finds this command. It never overwrites a file,
    /// and it warns if another git comes earlier on PATH. On Windows it sets GIT_EXEC_PATH for your account instead.
    Enable {
        /// Make the launcher in this folder
        #[arg(long, value_name = "folder", value_hint = ValueHint::DirPath, allow_hyphen_values = true)]
        #[arg(value_parser = OsStringValueParser::new().map(with_home))]
        dir: Option<PathBuf>,
    },
    /// Go back to git's own helper, and undo 'setup'
    ///
    /// It takes back the settings that 'setup' has written, and ends the background process. It removes every launcher on
    /// PATH, the exec paths, and the cache folder with all in it that no running git is using. Open shells and scheduled
    /// maintenance get git's own helper back.
    Disable {
        /// Also remove the launcher in this folder
        #[arg(long, value_name = "folder", value_hint = ValueHint::DirPath, allow_hyphen_values = true)]
        #[arg(value_parser = OsStringValueParser::new().map(with_home))]
        dir: Option<PathBuf>,
        /// Fail unless 'setup --system' can be undone too
        #[arg(long)]
        system: bool,
    },
    /// Print code that switches the helper on for one shell or CI job
    ///
    /// Use it as: eval "$(git https env bash)". Local git commands cost nothing extra this way, and tools that start git by
    /// its full path get the helper too. Evaluate it again after an upgrade that moves git to another folder.
    Env {
        /// The default is your own
        #[arg(value_name = "shell", value_parser = shells())]
        shell: Option<String>,
    },
    /// Run one command with this helper
    ///
    /// The command may be git, pip or a build script. Its exit status is passed on.
    Run(CommandLine),
    /// Run one command with git's own helper
    Stock(CommandLine),
    /// Show which helper git uses, and this helper's own settings
    ///
    /// It names the settings that are off but could help, and those that look like mistakes. It also lists the cached
    /// clones, the partial packs that are kept for a later run, and the background process of http.persist.
    Status {
        #[command(flatten)]
        flags: StatusFlags,
        /// A URL or a remote's name; the default is origin
        #[arg(value_name = "remote", value_hint = ValueHint::Url)]
        remote: Option<OsString>,
    },
    /// Connect step by step, and say what fails
    ///
    /// It stops at the first failure, with its likely cure. It never prompts, and shows no secret.
    Doctor {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// A URL or a remote's name; the default is origin
        #[arg(value_name = "remote", value_hint = ValueHint::Url)]
        remote: Option<OsString>,
    },
    /// Remove cached clones and cut fetches, and end the background process
    ///
    /// A partial pack that a running git is using stays.
    Clean,
    /// Print a completion script
    Completions {
        #[arg(value_name = "shell")]
        shell: CompletingShell,
    },
    /// Print this list, or the help for one command
    Help {
        #[arg(value_name = "command", trailing_var_arg = true, allow_hyphen_values = true)]
        topic: Vec<OsString>,
    },
    /// Print the version
    Version,
}

#[derive(Args, Debug, PartialEq)]
pub struct SetupFlags {
    /// Make the launcher in this folder
    #[arg(long, value_name = "folder", value_hint = ValueHint::DirPath, value_parser = PathBufValueParser::new().map(with_home))]
    pub dir: Option<PathBuf>,
    /// For every user of this machine or image, in git's system config
    #[arg(long)]
    pub system: bool,
    /// Print what would change, and change nothing
    #[arg(long, short = 'n')]
    pub dry_run: bool,
    /// http.persist: a far server takes one round trip; a background process stays for 10 minutes
    #[arg(long)]
    pub persist: bool,
    /// http.cache: a repeated clone brings only what is new; takes up to 10 GiB of disk
    #[arg(long)]
    pub cache: bool,
    /// http.pushPartSize: a push that is too large goes in parts; the server sees a temporary ref
    #[arg(long, alias = "push-part-size")]
    pub push_parts: bool,
}

#[derive(Args, Clone, Copy, Debug, PartialEq)]
pub struct StatusFlags {
    /// Print one JSON object
    #[arg(long = "json")]
    pub is_json: bool,
    /// Exit with 1, and say why, if git would not start this helper
    #[arg(long = "check")]
    pub is_check: bool,
}

#[derive(Args, Debug, PartialEq)]
pub struct CommandLine {
    /// A program and its arguments
    #[arg(value_name = "command", required = true, trailing_var_arg = true)]
    #[arg(value_hint = ValueHint::CommandWithArguments)]
    pub words: Vec<OsString>,
}

#[derive(ValueEnum, Clone, Copy, Debug, PartialEq)]
pub enum CompletingShell {
    Bash,
    Zsh,
    Fish,
}

/// A shell leaves the `~` of `--dir=~/bin` as it is.
fn with_home(folder: impl Into<PathBuf>) -> PathBuf {
    let folder = folder.into();
    let in_home = folder.strip_prefix("~").ok().and_then(|rest| Some(user_folders::home()?.join(rest)));
    in_home.unwrap_or(folder)
}

fn shells() -> PossibleValuesParser {
    let named = PossibleValue::new;
    [named("bash").alias("sh"), named("zsh"), named("fish"), named("powershell").alias("pwsh"), named("cmd")]
        .into()
}

impl Invocation {
    /// The error is the exit code, once the help or a complaint has been printed.
    pub fn read(arguments: &[OsString]) -> Result<Self, ExitCode> {
        Self::of(arguments.iter().cloned()).map_err(|error| {
            if !error.use_stderr() {
                return console::answer(in_gits_style(error));
            }
            // The complaint quotes an argument, which may be a URL with a password.
            let error = Self::of(arguments.iter().map(without_login)).err();
            let complaint = error.map_or("error: wrong arguments".into(), in_gits_style);
            complaint.lines().filter(|line| !line.is_empty()).for_each(console::line);
            ExitCode::from(MISUSE)
        })
    }

    fn of(arguments: impl Iterator<Item = OsString>) -> Result<Self, clap::Error> {
        Self::try_parse_from([OsString::from("git-https")].into_iter().chain(arguments))
    }

    /// For the command called `topic`, or else for all.
    pub fn help(topic: Option<&OsString>) -> String {
        let mut all = Self::command();
        all.build();
        match topic.and_then(|topic| all.find_subcommand_mut(topic)) {
            Some(command) => in_gits_style(command.render_long_help()),
            None => in_gits_style(all.render_help()),
        }
    }

    /// The line of help for the flag `long` of `setup`.
    pub fn help_for_setup(long: &str) -> String {
        let command = SetupFlags::augment_args(clap::Command::new("setup"));
        let flag = command.get_arguments().find(|flag| flag.get_long() == Some(long));
        flag.and_then(clap::Arg::get_help).map(ToString::to_string).unwrap_or_default()
    }
}

fn without_login(argument: &OsString) -> OsString {
    let text = argument.to_string_lossy();
    match text.split_once('=').filter(|_| text.starts_with("--")) {
        Some((flag, value)) => format!("{}={}", anonymize(flag), anonymize(value)).into(),
        None => anonymize(&text).into(),
    }
}

/// Clap wraps only to a terminal's width, for which it would need another library.
fn in_gits_style(text: impl ToString) -> String {
    const WIDTH: usize = 120;
    let mut wrapped = String::new();
    for line in text.to_string().replacen("Usage:", "usage:", 1).trim_end().lines() {
        let mut rest = line;
        while let Some(at) = rest.get(..WIDTH).and_then(|start| start.rfind(' ')).filter(|at| *at > 0) {
            wrapped.extend([&rest[..at], "\n"]);
            rest = &rest[at + 1..];
        }
        wrapped.extend([rest, "\n"]);
    }
    wrapped.trim_end().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> Option<Invocation> {
        Invocation::of(line.split(' ').map(OsString::from)).ok()
    }

    #[test]
    fn a_command_gets_all_of_its_own_words() {
        for (line, words) in [
            ("run git --help", "git --help"),
            ("run git log -- -h", "git log -- -h"),
            ("run -- git -V", "git -V"),
            ("run -- -x", "-x"),
            ("run sh -- --", "sh -- --"),
        ] {
            let words = words.split(' ').map(OsString::from).collect();
            assert_eq!(read(line), Some(Invocation::Run(CommandLine { words })), "{line}");
        }
        assert_eq!((read("run"), read("run -x")), (None, None));
    }

    #[test]
    fn a_flag_may_be_written_either_way_repeated_or_last() {
        for line in ["enable --dir -x", "enable --dir=-x", "enable --dir y --dir -x"] {
            assert_eq!(read(line), Some(Invocation::Enable { dir: Some("-x".into()) }), "{line}");
        }
        assert_eq!(
            read("doctor a --json --json"),
            Some(Invocation::Doctor { json: true, remote: Some("a".into()) })
        );
        assert!(read("env sh").is_some() && read("env pwsh").is_some() && read("help me --please").is_some());
    }
}
