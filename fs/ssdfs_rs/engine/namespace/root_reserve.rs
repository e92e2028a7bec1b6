// SPDX-License-Identifier: GPL-2.0

//! The share of a volume that only root can fill.

use crate::engine::{Error, Result};
use core::fmt;

/// That share, in hundredths of a percent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RootReserve(pub(super) u32);

impl RootReserve {
    /// The attribute of the root directory that has it, as text.
    pub const ATTRIBUTE: &'static [u8] = b"trusted.ssdfs_rs.reserve";

    /// Reads a percentage such as `5` or `0.25`.
    pub fn parse(text: &[u8]) -> Result<Self> {
        const MOST: u32 = 50 * 100;
        let mut parts = text.splitn(2, |byte| *byte == b'.');
        let (whole, fraction) = (parts.next().unwrap_or(&[]), parts.next().unwrap_or(b"0"));
        let number = |digits: &[u8]| {
            let is_number =
                (1..=2).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
            is_number.then(|| (digits.iter()).fold(0, |sum, it| sum * 10 + u32::from(it - b'0')))
        };
        let scale = if fraction.len() == 1 { 10 } else { 1 };
        match (number(whole), number(fraction)) {
            (Some(whole), Some(part)) if whole * 100 + part * scale <= MOST => {
                Ok(Self(whole * 100 + part * scale))
            }
            _ => Err(Error::Invalid(
                "the reserve is from 0 to 50 percent, with at most two decimals",
            )),
        }
    }
}

impl fmt::Display for RootReserve {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0 / 100, self.0 % 100) {
            (whole, 0) => write!(out, "{whole}"),
            (whole, part) => write!(out, "{whole}.{part:02}"),
        }
    }
}
