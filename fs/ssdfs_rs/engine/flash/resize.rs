// SPDX-License-Identifier: GPL-2.0

//! The flash layer's part in changing the number of erase blocks.

use super::superblock::check_device;
use super::{Flash, Writer};
use crate::engine::format::log::Head;
use crate::engine::format::Geometry;
use crate::engine::Result;

impl Flash {
    /// The geometry of this volume at `size` bytes, if the device allows it.
    pub fn geometry_at(&self, size: u64) -> Result<Geometry> {
        let geometry = self.geometry().resized(size)?;
        check_device(self.device(), &geometry).map(|()| geometry)
    }
}

impl Writer {
    /// Stops writing behind the fence. The checkpoint that has to follow moves the superblock.
    pub fn retreat(&mut self, flash: &Flash) -> Result<()> {
        let fence = flash.mapping(|mapping| mapping.fence());
        for head in Head::ALL {
            if self.position.heads[*head as usize].is_some_and(|peb| peb.0 >= fence) {
                self.seal(flash, *head)?;
            }
        }
        if let Some(peb) = self.position.next_peb.take_if(|peb| peb.0 >= fence) {
            flash.mapping(|mapping| mapping.release(peb, false));
        }
        self.superblock.abandon(flash);
        Ok(())
    }

    /// Changes the number of erase blocks, with the next checkpoint.
    ///
    /// No log may come before that, as it could name an erase block that the anchor lacks.
    pub fn resize(&mut self, flash: &Flash, geometry: Geometry) -> Result<()> {
        flash.mapping(|mapping| mapping.resize(geometry))?;
        self.superblock.abandon(flash);
        Ok(())
    }
}
