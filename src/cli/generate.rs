//! `millpond generate` prints the manual page or completions, for those who build packages.

use std::io;

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::{Cli, Outcome, print};

const CLOSING_SECTIONS: &str = include_str!("manual.roff");

#[derive(Debug, clap::Args)]
pub(super) struct Generate {
    what: Document,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Document {
    Man,
    Bash,
    Zsh,
    Fish,
}

impl Generate {
    pub fn execute(self) -> Outcome {
        let bytes = match self.what {
            Document::Man => manual()?,
            Document::Bash => completions(Shell::Bash),
            Document::Zsh => completions(Shell::Zsh),
            Document::Fish => completions(Shell::Fish),
        };
        print(String::from_utf8_lossy(&bytes))
    }
}

fn completions(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "millpond", &mut script);
    script
}

/// Renders one page with all subcommands. By itself, `clap_mangen` would refer to a page for each.
fn manual() -> io::Result<Vec<u8>> {
    let mut root = Cli::command().disable_help_subcommand(true);
    root.build();
    let man = Man::new(root.clone()).section("8");
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_options_section(&mut page)?;
    page.extend(b".SH COMMANDS\n");
    describe_subcommands(&root, &mut page);
    page.extend(CLOSING_SECTIONS.as_bytes());
    Ok(page)
}

fn describe_subcommands(parent: &Command, page: &mut Vec<u8>) {
    let escaped = |text: String| text.replace('\\', "\\e").replace('-', "\\-");
    for command in parent.get_subcommands().filter(|command| !command.is_hide_set()) {
        let name = command.get_bin_name().unwrap_or_default();
        let about = command.get_about().unwrap_or_default();
        page.extend(format!(".SS {name}\n{}\n", escaped(about.to_string())).bytes());
        for argument in command.get_arguments() {
            if !argument.is_global_set() && argument.get_id() != "help" {
                let usage = escaped(argument.to_string());
                let help = escaped(argument.get_help().unwrap_or_default().to_string());
                page.extend(format!(".TP\n.B {usage}\n{help}\n").bytes());
            }
        }
        describe_subcommands(command, page);
    }
}
