//! What every command promises, checked on clap's tree of them.

use clap::{Command, CommandFactory};

use crate::Cli;

/// These write a script and pages, which have no other form.
const WITHOUT_RESULT: [&str; 2] = ["mbcast completions", "mbcast manual"];

/// The faults that `check` finds in each command, which it is given with its whole name.
fn faults(check: impl Fn(&str, &Command) -> Vec<String>) -> Vec<String> {
    let mut root = Cli::command().disable_help_subcommand(true);
    root.build();
    let (mut faults, mut left) = (Vec::new(), vec![("mbcast".to_owned(), &root)]);
    while let Some((name, command)) = left.pop() {
        faults.extend(
            check(&name, command)
                .iter()
                .map(|fault| format!("{name}: {fault}")),
        );
        let below = command.get_subcommands();
        left.extend(below.map(|sub| (format!("{name} {}", sub.get_name()), sub)));
    }
    faults
}

/// The words of the `mbcast` command in a line of shell, if there is one.
fn words(line: &str) -> Option<Vec<String>> {
    let command = &line[line.find("mbcast ")?..];
    let (mut words, mut quote) = (vec![String::new()], None);
    for character in command.chars() {
        match (character, quote) {
            ('\'' | '"', None) => quote = Some(character),
            (_, Some(open)) if character == open => quote = None,
            ('(' | ')' | '>' | '<' | '|' | '&' | '#', None) => break,
            (' ', None) => words.push(String::new()),
            _ => words.last_mut()?.push(character),
        }
    }
    words.retain(|word| !word.is_empty());
    Some(words)
}

#[test]
fn every_command_and_argument_has_help() {
    let faults = faults(|_, command| {
        let bare = command
            .get_arguments()
            .filter(|arg| arg.get_help().is_none());
        let mut faults = Vec::from_iter(bare.map(|arg| arg.get_id().to_string()));
        faults.extend(command.get_about().is_none().then(|| "itself".into()));
        faults
    });
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn every_command_has_an_example_of_itself_that_parses() {
    let faults = faults(|name, command| {
        let help = command.get_after_help().map(ToString::to_string);
        let lines = help.iter().flat_map(|help| help.lines());
        let examples = lines.skip_while(|line| !line.starts_with("Example"));
        let examples = Vec::from_iter(examples.filter_map(words));
        let refusal = |words| {
            Some(
                Cli::command()
                    .try_get_matches_from(words)
                    .err()?
                    .to_string(),
            )
        };
        let mut faults = Vec::from_iter(examples.iter().filter_map(refusal));
        if !examples
            .iter()
            .any(|words| words.join(" ").starts_with(name))
        {
            faults.push("no example".into());
        }
        faults
    });
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn every_command_with_a_result_takes_json() {
    let faults = faults(|name, command| {
        let fine = command.has_subcommands()
            || WITHOUT_RESULT.contains(&name)
            || command
                .get_arguments()
                .any(|arg| arg.get_long() == Some("json"));
        Vec::from_iter((!fine).then(|| "no --json".into()))
    });
    assert!(faults.is_empty(), "{faults:#?}");
}
