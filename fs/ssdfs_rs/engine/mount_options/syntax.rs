// SPDX-License-Identifier: GPL-2.0

//! The forms that an option's value can take, and what is wrong with one that has none of them.

use core::fmt;
use core::ops::RangeInclusive;

/// Why an option is refused. It prints as the rest of a sentence that starts with the option.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OptionError {
    /// There is no option of that name.
    Unknown,
    /// It has a value, and takes none.
    UnwantedValue,
    /// It has no value, or an empty one.
    MissingValue,
    /// The value is no decimal number within this range.
    OutOfRange(RangeInclusive<u32>),
    /// The value is none of these.
    NotAmong(&'static [&'static str]),
    /// What follows this word and a colon is no decimal number within this range.
    BadLevel(&'static str, RangeInclusive<u32>),
    /// Other file systems have it, and this is why it cannot be met.
    Unsupported(&'static str),
    /// There is no memory for the value.
    NoMemory,
}

impl fmt::Display for OptionError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown => out.write_str("is unknown"),
            Self::UnwantedValue => out.write_str("takes no value"),
            Self::MissingValue => out.write_str("needs a value"),
            Self::OutOfRange(range) => {
                let (low, high) = (range.start(), range.end());
                write!(out, "must be a number from {low} to {high}")
            }
            Self::NotAmong(names) => {
                out.write_str("must be one of:")?;
                names.iter().try_for_each(|name| write!(out, " {name}"))
            }
            Self::BadLevel(word, range) => {
                let (low, high) = (range.start(), range.end());
                write!(out, "takes a {word} level from {low} to {high}")
            }
            Self::Unsupported(why) => write!(out, "is not supported: {why}"),
            Self::NoMemory => out.write_str("cannot be kept: out of memory"),
        }
    }
}

/// What one level counts for in the number of a [`Syntax::LevelledChoice`].
pub(super) const LEVEL: u32 = 1 << 8;

/// How an option is written, and the number that it then stands for.
pub(super) enum Syntax {
    /// `name` is 1.
    Flag,
    /// `name` is 1, and `noname` is 0.
    Switch,
    /// `name=N` is `N`.
    Number(RangeInclusive<u32>),
    /// Like `Flag`, or `name=0` or `name=1`.
    FlagOrBit,
    /// `name=WORD` is the word's position in this list.
    Choice(&'static [&'static str]),
    /// Like `Choice`, and for the first word also `name=WORD:N`, which adds `N` times [`LEVEL`].
    LevelledChoice(&'static [&'static str], RangeInclusive<u32>),
    /// It is refused, for this reason.
    Refused(&'static str),
    /// Like `Refused` if it has a value. Without one it is 0.
    RefusedWithValue(&'static str),
}

/// `value`, unless it is absent or empty.
pub(super) fn required(value: Option<&[u8]>) -> Result<&[u8], OptionError> {
    value
        .filter(|value| !value.is_empty())
        .ok_or(OptionError::MissingValue)
}

fn number(value: Option<&[u8]>, range: &RangeInclusive<u32>) -> Result<u32, OptionError> {
    core::str::from_utf8(required(value)?)
        .ok()
        .and_then(|text| text.parse().ok())
        .filter(|number| range.contains(number))
        .ok_or_else(|| OptionError::OutOfRange(range.clone()))
}

fn position(words: &'static [&'static str], value: Option<&[u8]>) -> Result<u32, OptionError> {
    let found = words.iter().position(|word| Some(word.as_bytes()) == value);
    found
        .map(|it| it as u32)
        .ok_or(OptionError::NotAmong(words))
}

impl Syntax {
    /// Whether `key` is a way to write the option `name`.
    pub(super) fn matches(&self, name: &str, key: &str) -> bool {
        key == name || matches!(self, Self::Switch) && key.strip_prefix("no") == Some(name)
    }

    /// The number that the option `name` stands for, when it is given as `key` with `value`.
    pub(super) fn parse(
        &self,
        name: &str,
        key: &str,
        value: Option<&[u8]>,
    ) -> Result<u32, OptionError> {
        let has_value = required(value).is_ok();
        match self {
            Self::FlagOrBit if has_value => number(value, &(0..=1)),
            Self::Flag | Self::Switch | Self::FlagOrBit => match value {
                None => Ok((key == name).into()),
                Some(_) => Err(OptionError::UnwantedValue),
            },
            Self::Number(range) => number(value, range),
            Self::Choice(words) => position(words, value),
            Self::LevelledChoice(words, levels) => {
                let rest = value.and_then(|value| value.strip_prefix(words[0].as_bytes()));
                match rest.and_then(|rest| rest.strip_prefix(b":")) {
                    None => position(words, value),
                    level => number(level, levels)
                        .map(|level| level * LEVEL)
                        .or(Err(OptionError::BadLevel(words[0], levels.clone()))),
                }
            }
            Self::RefusedWithValue(_) if !has_value => Ok(0),
            Self::Refused(why) | Self::RefusedWithValue(why) => Err(OptionError::Unsupported(why)),
        }
    }

    /// Writes the option `name` so that it stands for `number`.
    pub(super) fn print(
        &self,
        out: &mut fmt::Formatter<'_>,
        name: &str,
        number: u32,
    ) -> fmt::Result {
        match self {
            Self::Switch if number == 0 => write!(out, "no{name}"),
            Self::Number(_) => write!(out, "{name}={number}"),
            Self::LevelledChoice(words, _) if number >= LEVEL => {
                write!(out, "{name}={}:{}", words[0], number / LEVEL)
            }
            Self::Choice(words) | Self::LevelledChoice(words, _) => {
                write!(out, "{name}={}", words.get(number as usize).unwrap_or(&""))
            }
            _ => out.write_str(name),
        }
    }
}
