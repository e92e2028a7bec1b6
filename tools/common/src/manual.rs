// SPDX-License-Identifier: GPL-2.0

//! Man pages and shell completions, made from a program's own definition of its arguments.

use clap::{Command, Parser};
use clap_complete::Shell;
use clap_mangen::roff::{bold, roman, Roff};
use clap_mangen::Man;
use std::path::Path;
use std::{env, fs, io, process};

pub use clap_mangen::roff;

/// What the foot of each page says.
pub const SOURCE: &str = concat!("ssdfs_rs ", env!("CARGO_PKG_VERSION"));

/// What one man page has, beyond its command's arguments.
pub struct Notes {
    /// The page's name, such as `ssdfsctl-snapshot-list`.
    pub page: &'static str,
    /// What each example does, and its command lines.
    pub examples: &'static [(&'static str, &'static str)],
    /// Related pages, such as `mount(8)`.
    pub see_also: &'static [&'static str],
}

/// All that a program's man pages have, beyond its arguments.
#[derive(Default)]
pub struct Manual {
    /// Its exit statuses, and what they mean.
    pub statuses: &'static [(u8, &'static str)],
    /// For the program and for its subcommands.
    pub notes: &'static [Notes],
    /// Makes the text of `ssdfs_rs(5)`, in the program that installs that.
    pub file_system_page: Option<fn() -> Roff>,
}

/// Parses the command line. `--write-manuals DIR` instead fills DIR as `/usr/share`, and exits.
pub fn parse<T: Parser>() -> T {
    write_if_asked(T::command);
    T::parse()
}

/// Carries out `--write-manuals DIR` and exits, if that is the command line.
pub fn write_if_asked(command: fn() -> Command) {
    Manual::default().write_if_asked(command);
}

/// Adds the section of related pages, each given as `name(section)`.
pub fn see_also<'a>(text: &mut Roff, pages: impl IntoIterator<Item = &'a str>) {
    let mut line = Vec::new();
    for page in pages {
        let (name, section) = page.split_at(page.find('(').unwrap_or(page.len()));
        line.extend([roman(", "), bold(name), roman(section)]);
    }
    text.control("SH", ["SEE ALSO"]);
    text.text(Vec::from_iter(line.into_iter().skip(1)));
}

/// Adds the section of examples: what each does, and its lines.
pub fn examples(text: &mut Roff, examples: &[(&str, &str)]) {
    text.control("SH", ["EXAMPLES"]);
    for (purpose, lines) in examples {
        text.control("PP", []).text([roman(*purpose)]);
        text.control("IP", []).control("EX", []);
        for line in lines.lines() {
            text.text([roman(line)]);
        }
        text.control("EE", []);
    }
}

impl Manual {
    /// Like [`write_if_asked`], with these additions.
    pub fn write_if_asked(&self, command: fn() -> Command) {
        let arguments: Vec<_> = env::args_os().skip(1).collect();
        let [flag, share] = &arguments[..] else {
            return;
        };
        if flag == "--write-manuals" {
            let written = write_all(command(), self, Path::new(share));
            if let Err(error) = &written {
                eprintln!("cannot write the manuals: {error}");
            }
            process::exit(written.is_err().into());
        }
    }

    /// The sections that end the page `name`. `above` is the page of the command that it is part of.
    fn closing_sections(&self, name: &str, above: Option<&str>) -> Roff {
        let (mut text, notes) = (Roff::new(), self.notes.iter().find(|it| it.page == name));
        if !self.statuses.is_empty() {
            text.control("SH", ["EXIT STATUS"]);
        }
        for (status, meaning) in self.statuses {
            text.control("TP", []).text([bold(status.to_string())]);
            text.text([roman(*meaning)]);
        }
        if let Some(notes) = notes {
            examples(&mut text, notes.examples);
        }
        let related = notes.map_or(&[][..], |it| it.see_also).iter().copied();
        see_also(
            &mut text,
            ["ssdfs_rs(5)"].into_iter().chain(above).chain(related),
        );
        text
    }

    fn write_pages(&self, command: &Command, above: Option<&str>, folder: &Path) -> io::Result<()> {
        let name = command.get_display_name().unwrap_or(command.get_name());
        // What follows the help is in the closing sections, at more length.
        let page = match self.statuses.is_empty() {
            true => Man::new(command.clone()),
            false => Man::new(command.clone().after_help(None::<&str>)),
        };
        let (page, mut text) = (page.section("8").source(SOURCE), Vec::new());
        page.render(&mut text)?;
        self.closing_sections(name, above).to_writer(&mut text)?;
        write(&folder.join(page.get_filename()), &text)?;
        let own = format!("{name}(8)");
        let mut subcommands = command.get_subcommands().filter(|it| !it.is_hide_set());
        subcommands.try_for_each(|it| self.write_pages(it, Some(&own), folder))
    }
}

fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    path.parent().map(fs::create_dir_all).transpose()?;
    fs::write(path, bytes)
}

fn write_all(command: Command, manual: &Manual, share: &Path) -> io::Result<()> {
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
    if let Some(page) = manual.file_system_page {
        write(
            &share.join("man/man5/ssdfs_rs.5"),
            page().render().as_bytes(),
        )?;
    }
    manual.write_pages(&command, None, &share.join("man/man8"))
}
