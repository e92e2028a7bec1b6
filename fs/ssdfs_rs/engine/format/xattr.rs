// SPDX-License-Identifier: GPL-2.0

//! Extended attributes. They are keyed like [directory entries](super::dentry::bucket).

use super::wire::{Reader, Writer};
use super::{BlockNo, Extent, BLOCK_SIZE};
use crate::engine::error::ensure;
use crate::engine::Result;
use crate::platform::Vec;

/// The longest value.
pub const MAX_VALUE: usize = 65536;
/// The longest value that is kept in the b-tree.
pub const MAX_INLINE_VALUE: usize = 1000;

/// Where a value is.
#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    /// In the record.
    Inline(&'a [u8]),
    /// In logical blocks.
    Blocks {
        /// The first of them.
        start: BlockNo,
        /// The value's length in bytes.
        len: usize,
    },
}

impl Value<'_> {
    /// The blocks that hold the value, if any do.
    pub fn extent(&self) -> Option<Extent> {
        match *self {
            Self::Inline(_) => None,
            Self::Blocks { start, len } => Some(Extent {
                start,
                len: len.div_ceil(BLOCK_SIZE) as u64,
            }),
        }
    }
}

/// One extended attribute.
#[derive(Clone, Copy, Debug)]
pub struct Xattr<'a> {
    /// The whole name, such as `user.comment`.
    pub name: &'a [u8],
    /// The value.
    pub value: Value<'a>,
}

/// Whether `name` can name an attribute.
pub fn is_valid_name(name: &[u8]) -> bool {
    (1..=super::dentry::MAX_NAME).contains(&name.len()) && !name.contains(&0)
}

impl<'a> Xattr<'a> {
    /// The value for the b-tree.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        bytes.byte(self.value.extent().is_some().into())?;
        bytes.counted(self.name)?;
        match self.value {
            Value::Inline(value) => bytes.bytes(value)?,
            Value::Blocks { start, len } => {
                bytes.number(start.0)?;
                bytes.number(len as u64)?;
            }
        }
        Ok(bytes)
    }

    /// Decodes a value of the b-tree.
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let in_blocks = reader.field(2, "an extended attribute's kind is unknown")? == 1;
        let name = reader.counted()?;
        let value = if in_blocks {
            let start = BlockNo(reader.number()?);
            Value::Blocks {
                start,
                len: reader.field(
                    MAX_VALUE as u64 + 1,
                    "an extended attribute's value is too long",
                )? as usize,
            }
        } else {
            Value::Inline(reader.0)
        };
        ensure(
            is_valid_name(name),
            "an extended attribute's name is not valid",
        )?;
        ensure(
            value.extent().is_none_or(Extent::is_valid),
            "an extended attribute's blocks are out of range",
        )?;
        Ok(Self { name, value })
    }
}
