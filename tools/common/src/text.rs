// SPDX-License-Identifier: GPL-2.0

//! Sizes and names, as people type and read them.

use std::fmt::{self, Write};
use uuid::Uuid;

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// Parses `4096`, `512M`, `2GiB`, `2g` or `1.5 GB`. Every unit is a power of 1,024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let parse = || {
        let text = text.trim().to_ascii_uppercase();
        let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let number = &text[..text.len() - unit.len()];
        let power = match unit.trim_start().as_bytes() {
            [] | [b'B'] => 0,
            [letter] | [letter, b'B'] | [letter, b'I'] | [letter, b'I', b'B'] => {
                1 + b"KMGTPE".iter().position(|known| known == letter)?
            }
            _ => return None,
        };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
        let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        u64::try_from(digits.checked_mul(1 << (10 * power))? / divisor).ok()
    };
    parse().ok_or_else(|| "give a size in bytes, or with a unit as in 512M or 2GiB".into())
}

/// Parses a UUID, or makes one for `random`.
pub fn parse_uuid(text: &str) -> Result<Uuid, String> {
    match text {
        "random" => Ok(Uuid::new_v4()),
        _ => text
            .parse()
            .map_err(|error| format!("{error}: give a UUID, or random")),
    }
}

/// Shows a number of bytes in the largest unit that it reaches.
#[derive(Clone, Copy, Debug)]
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog2() / 10;
        let value = format!("{:.1}", self.0 as f64 / (1u64 << (10 * power)) as f64);
        let value = value.trim_end_matches(".0");
        f.pad(&format!("{value} {}", UNITS[power as usize]))
    }
}

/// Shows a number of bytes without rounding, as [`parse_size`] and `truncate` take it.
#[derive(Clone, Copy, Debug)]
pub struct Exact(pub u64);

impl fmt::Display for Exact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).trailing_zeros() / 10;
        let unit = ["", "K", "M", "G", "T", "P", "E"][power as usize];
        write!(f, "{}{unit}", self.0 >> (10 * power))
    }
}

/// A name or a label from a volume, with nothing in it that a terminal would act on.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\'' => text.push(character),
                _ => text.extend(character.escape_debug()),
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_sizes_as_people_type_them() {
        for text in ["2147483648", "2g", "2G", "2GB", "2GiB", "2 gib", "2048M"] {
            assert_eq!(parse_size(text), Ok(2 << 30), "{text}");
        }
        assert_eq!(parse_size("1.5k"), Ok(1536));
        for text in ["", "G", "-1", "1.2.3M", "12X", "1MM", "16E", "."] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn shows_sizes() {
        let shown = [0, 1023, 1536, 10 << 20].map(|bytes| Size(bytes).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "10 MiB"]);
    }

    #[test]
    fn escapes_what_a_terminal_would_act_on() {
        assert_eq!(escape(b"it's\x1b[2J\n\xff"), r"it's\u{1b}[2J\n\xff");
        assert_eq!(escape("größe".as_bytes()), "größe");
    }
}
