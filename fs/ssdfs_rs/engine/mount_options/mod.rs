// SPDX-License-Identifier: GPL-2.0

//! Mount options: from text to [`Settings`], and back. One table has their names and values.

mod settings;
mod syntax;
mod table;

pub use settings::Settings;
pub use syntax::OptionError;

use super::Options;
use crate::platform::Vec;
use core::fmt;
use table::{Shown, TABLE};

/// The one option that says what is mounted, and not how.
const SNAPSHOT: &str = "snapshot";

/// The options that were given to one mount or remount.
pub struct MountOptions {
    /// For each row of the table, the last value that it was given.
    values: [Option<u32>; TABLE.len()],
    snapshot: Option<Vec<u8>>,
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            values: [None; TABLE.len()],
            snapshot: None,
        }
    }
}

impl MountOptions {
    /// Adds `key`, or `key=value`. One that is refused changes nothing.
    pub fn parse(&mut self, key: &str, value: Option<&[u8]>) -> Result<(), OptionError> {
        if key == SNAPSHOT {
            let name = Vec::copy_of(syntax::required(value)?);
            self.snapshot = Some(name.or(Err(OptionError::NoMemory))?);
            return Ok(());
        }
        let (row, given) = TABLE
            .iter()
            .zip(&mut self.values)
            .find(|(row, _)| row.syntax.matches(row.name, key))
            .ok_or(OptionError::Unknown)?;
        *given = Some(row.syntax.parse(row.name, key, value)?);
        if row.name == "noquota" {
            // A remount hands back the options in force, and then this.
            let rows = TABLE.iter().zip(&mut self.values);
            let others = rows.filter(|(it, _)| it.name != row.name && it.name.ends_with("quota"));
            others.for_each(|(_, given)| *given = None);
        }
        Ok(())
    }

    /// The name of every option that can be taken, for the test of the manual.
    #[cfg(not(MODULE))]
    pub fn names() -> impl Iterator<Item = &'static str> {
        let rows = TABLE.iter();
        let taken = rows.filter(|row| !matches!(row.syntax, syntax::Syntax::Refused(_)));
        taken.map(|row| row.name).chain([SNAPSHOT])
    }

    /// The snapshot to show instead of the live volume.
    pub fn snapshot(&self) -> Option<&[u8]> {
        self.snapshot.as_deref()
    }

    /// `settings`, changed as these options say.
    pub fn over(&self, mut settings: Settings) -> Settings {
        for (row, given) in TABLE.iter().zip(&self.values) {
            if let Some(number) = *given {
                (row.set)(&mut settings, number);
            }
        }
        settings
    }
}

/// The options in force on a mount. They print as in `/proc/mounts`, each after a comma.
pub struct OptionList<'a> {
    /// The mount's settings.
    pub settings: &'a Settings,
    /// The snapshot that it shows, if any.
    pub snapshot: Option<&'a [u8]>,
}

impl fmt::Display for OptionList<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = self.snapshot {
            write!(out, ",{SNAPSHOT}=")?;
            write_escaped(out, name)?;
        }
        let defaults = Settings::new(Options::default());
        for row in TABLE {
            let number = (row.get)(self.settings);
            let is_shown = match row.shown {
                Shown::IfLive => self.snapshot.is_none(),
                Shown::IfChanged => number != (row.get)(&defaults),
                Shown::Never => false,
            };
            if is_shown {
                out.write_str(",")?;
                row.syntax.print(out, row.name, number)?;
            }
        }
        Ok(())
    }
}

/// Prints any bytes so that they cannot be mistaken for a separator in `/proc/mounts`.
fn write_escaped(out: &mut fmt::Formatter<'_>, bytes: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|&byte| {
        if byte.is_ascii_graphic() && !b",\\\"#".contains(&byte) {
            write!(out, "{}", char::from(byte))
        } else {
            write!(out, "\\{byte:03o}")
        }
    })
}
