// SPDX-License-Identifier: GPL-2.0

//! Man pages and shell completions, made from a program's own definition of its arguments.

use clap::{Command, Parser};
use clap_complete::Shell;
use clap_mangen::Man;
use std::path::Path;
use std::{env, fs, io, process};

/// Parses the command line. `--write-manuals DIR` instead fills DIR as `/usr/share`, and exits.
pub fn parse<T: Parser>() -> T {
    write_if_asked(T::command);
    T::parse()
}

/// Carries out `--write-manuals DIR` and exits, if that is the command line.
pub fn write_if_asked(command: fn() -> Command) {
    let arguments: Vec<_> = env::args_os().skip(1).collect();
    let [flag, share] = &arguments[..] else {
        return;
    };
    if flag == "--write-manuals" {
        let written = write_all(command(), Path::new(share));
        if let Err(error) = &written {
            eprintln!("cannot write the manuals: {error}");
        }
        process::exit(written.is_err().into());
    }
}

fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    path.parent().map(fs::create_dir_all).transpose()?;
    fs::write(path, bytes)
}

fn write_all(command: Command, share: &Path) -> io::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    let name = command.get_name().to_owned();
    for (shell, path) in [
        (Shell::Bash, format!("bash-completion/completions/{name}")),
        (Shell::Zsh, format!("zsh/site-functions/_{name}")),
        (
            Shell::Fish,
            format!("fish/vendor_completions.d/{name}.fish"),
        ),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        write(&share.join(path), &script)?;
    }
    write_pages(&command, &share.join("man/man8"))
}

fn write_pages(command: &Command, folder: &Path) -> io::Result<()> {
    let source = concat!("ssdfs_rs ", env!("CARGO_PKG_VERSION"));
    let page = Man::new(command.clone()).section("8").source(source);
    let mut text = Vec::new();
    page.render(&mut text)?;
    write(&folder.join(page.get_filename()), &text)?;
    let mut subcommands = command.get_subcommands();
    subcommands.try_for_each(|subcommand| write_pages(subcommand, folder))
}
