// SPDX-License-Identifier: GPL-2.0

//! A piece in memory.

use crate::engine::format::piece::{self, Form};
use crate::engine::Result;
use crate::platform::{Arc, Block, Vec};

pub(super) enum Bytes {
    Packed(Vec<u8>),
    /// A prefix of a block, which needs no copy.
    Plain(Arc<Block>, usize),
}

/// A piece that is ready for a log.
pub(crate) struct Packed {
    pub(crate) form: Form,
    pub(crate) checksum: u32,
    bytes: Bytes,
}

impl Packed {
    pub(super) fn new(form: Form, bytes: Bytes) -> Result<Arc<Self>> {
        let mut packed = Self {
            form,
            checksum: 0,
            bytes,
        };
        packed.checksum = piece::checksum(packed.bytes());
        Arc::new(packed)
    }

    /// A piece of these bytes.
    pub(crate) fn of(form: Form, bytes: Vec<u8>) -> Result<Arc<Self>> {
        Self::new(form, Bytes::Packed(bytes))
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        match &self.bytes {
            Bytes::Packed(bytes) => bytes,
            Bytes::Plain(block, len) => &block[..*len],
        }
    }

    /// The bytes for each of its blocks.
    pub(crate) fn share(&self) -> u64 {
        self.bytes().len().div_ceil(self.form.blocks.max(1).into()) as u64
    }
}
