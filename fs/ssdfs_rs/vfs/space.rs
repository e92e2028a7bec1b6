// SPDX-License-Identifier: GPL-2.0

//! Waiting for the space that dirty folios hold.

use super::SuperBlock;
use crate::engine::{self, Error as EngineError};
use kernel::prelude::*;

/// Runs a change that needs space. Dirty folios hold more than they will use, so if it is short
/// they are written back and it is tried again. The caller must not hold a folio's lock.
pub(super) fn with_space<'a, T>(
    super_block: &'a SuperBlock,
    mut change: impl FnMut(&'a engine::Volume) -> engine::Result<T>,
) -> Result<T> {
    let engine = super_block.data().writer()?;
    let write_back = || match super_block.try_write_back() {
        Err(error) if error == EINTR => Err(EngineError::Killed),
        outcome => outcome.or(Err(EngineError::NoMemory)),
    };
    Ok(engine.with_writeback(&write_back, || change(engine))?)
}
