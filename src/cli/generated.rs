//! Writes the parts of the completions and of the manual page that follow from the command line's definition.
//!
//! They are kept in the source, since a package for another system cannot run its program to get them. Clap's own
//! generators know neither how git calls a command's completion nor its remotes.

use clap::{Arg, Command, CommandFactory, ValueHint};

use super::definition::Invocation;

const BEGIN: &str = "Generated from src/cli/definition.rs\n";
const END: &str = "End of the generated part";

/// What a command takes.
struct Completion {
    name: String,
    flags: Vec<String>,
    /// Those that a folder follows.
    folder_flags: Vec<String>,
    values: Vec<String>,
    operand: ValueHint,
}

fn flag_of(argument: &Arg) -> Option<String> {
    argument.get_long().map(|long| format!("--{long}"))
}

fn values_of(argument: &Arg) -> Vec<String> {
    argument.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect()
}

impl Completion {
    fn of(command: &Command) -> Self {
        let (flags, operand) = (|| command.get_arguments(), command.get_positionals().next());
        Self {
            name: command.get_name().into(),
            flags: flags().filter_map(flag_of).collect(),
            folder_flags: flags()
                .filter(|flag| flag.get_value_hint() == ValueHint::DirPath)
                .filter_map(flag_of)
                .collect(),
            values: operand.map(values_of).unwrap_or_default(),
            operand: operand.map(Arg::get_value_hint).unwrap_or_default(),
        }
    }

    /// An arm of a `case`, for bash and zsh alike.
    fn in_shell(&self) -> String {
        let operand = match self.operand {
            ValueHint::Url => " operand=remote",
            ValueHint::CommandWithArguments => " operand=command",
            _ => "",
        };
        let folder_flags = Some(self.folder_flags.join(" ")).filter(|flags| !flags.is_empty());
        let folder_flags = folder_flags.map(|flags| format!(" folder_flags='{flags}'")).unwrap_or_default();
        let choices = [&self.flags[..], &self.values].concat().join(" ");
        format!("    {}) choices='{choices}'{folder_flags}{operand} ;;\n", self.name)
    }

    fn in_fish(&self) -> String {
        let flags = self.flags.iter().map(|flag| {
            let folders =
                if self.folder_flags.contains(flag) { " -r -a '(__fish_complete_directories)'" } else { "" };
            format!(" -l {}{folders}", &flag[2..])
        });
        let operand = match self.operand {
            ValueHint::Url => " -a '(git remote 2>/dev/null)'".into(),
            ValueHint::CommandWithArguments => " -a '(__fish_complete_subcommand --fcs-skip=2)'".into(),
            _ if self.values.is_empty() => String::new(),
            _ => format!(" -a '{}'", self.values.join(" ")),
        };
        let line = |rest: String| {
            format!("complete -c git-https -f -n '__fish_seen_subcommand_from {}'{rest}\n", self.name)
        };
        flags.chain([operand]).map(line).collect()
    }
}

fn names(all: &Command) -> String {
    Vec::from_iter(all.get_subcommands().map(Command::get_name)).join(" ")
}

fn shell_cases(all: &Command) -> String {
    all.get_subcommands().map(|command| Completion::of(command).in_shell()).collect()
}

fn bash(all: &Command) -> Vec<String> {
    vec![format!("    '') choices='{}' ;;\n{}", names(all), shell_cases(all))]
}

fn zsh(all: &Command) -> Vec<String> {
    let described =
        |command: &Command| format!("    \"{}:{}\"\n", command.get_name(), command.get_about().unwrap());
    vec![all.get_subcommands().map(described).collect(), shell_cases(all)]
}

fn fish(all: &Command) -> Vec<String> {
    let first =
        format!("complete -c git-https -f -n 'not __fish_seen_subcommand_from {0}' -a '{0}'\n", names(all));
    vec![
        [first]
            .into_iter()
            .chain(all.get_subcommands().map(|command| Completion::of(command).in_fish()))
            .collect(),
    ]
}

fn in_roff(text: impl ToString) -> String {
    text.to_string().replace('-', r"\-").replace(". ", ".\n").replace("\n\n", ".\n").replace("\n'", "\n\\&'")
}

/// As a synopsis has it, without any brackets.
fn spelling(argument: &Arg) -> String {
    let name = argument.get_value_names().filter(|_| argument.get_action().takes_values());
    let name = name.map(|names| format!(r"\fI{}\fR", names[0]));
    match (flag_of(argument), values_of(argument)) {
        (Some(flag), _) => {
            Vec::from_iter([format!(r"\fB{}\fR", in_roff(flag))].into_iter().chain(name)).join(" ")
        }
        (None, values) if !values.is_empty() => values.join("|"),
        _ if argument.get_value_hint() == ValueHint::CommandWithArguments => name.unwrap() + "...",
        _ => name.unwrap(),
    }
}

fn manual(all: &Command) -> Vec<String> {
    let synopsis = |command: &Command| {
        let words = command.get_arguments().map(|argument| match argument.is_required_set() {
            true => format!(" {}", spelling(argument)),
            false => format!(" [{}]", spelling(argument)),
        });
        format!(".br\ngit https {}{}\n", command.get_name(), String::from_iter(words))
    };
    let section = |command: &Command| {
        let about = in_roff(command.get_long_about().or(command.get_about()).unwrap());
        let item = |argument: &Arg| {
            Some(format!(".TP\n{}\n{}.\n", spelling(argument), in_roff(argument.get_help()?)))
        };
        let items = String::from_iter(command.get_arguments().filter_map(item));
        format!(".SS {}\n{}.\n{items}", command.get_name(), about.trim_end_matches('.'))
    };
    vec![all.get_subcommands().map(synopsis).collect(), all.get_subcommands().map(section).collect()]
}

/// With `parts` in the place of what stands between each two marks.
fn filled(text: &str, parts: Vec<String>) -> String {
    let mut pieces = text.split(BEGIN);
    let mut filled = pieces.next().unwrap().to_owned();
    assert_eq!(pieces.clone().count(), parts.len());
    for (piece, part) in pieces.zip(parts) {
        let last_line = piece[..piece.find(END).unwrap()].rfind('\n').map_or(0, |at| at + 1);
        filled.extend([BEGIN, &part, &piece[last_line..]]);
    }
    filled
}

#[test]
fn the_completions_and_the_manual_page_follow_the_definition() {
    let all = Invocation::command();
    for (name, parts) in [
        ("src/cli/completions/git-https.bash", bash(&all)),
        ("src/cli/completions/git-https.zsh", zsh(&all)),
        ("src/cli/completions/git-https.fish", fish(&all)),
        ("docs/man/git-https.1", manual(&all)),
    ] {
        let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(name);
        let text = std::fs::read_to_string(&path).unwrap().replace("\r\n", "\n");
        match filled(&text, parts) {
            due if std::env::var_os("REGENERATE").is_some() => std::fs::write(path, due).unwrap(),
            due => {
                assert!(text == due, "{name} is out of date; run: REGENERATE=1 cargo test --lib generated")
            }
        }
    }
}
