// SPDX-License-Identifier: GPL-2.0

//! The parts of the segment constructor's steps that the released `Writer` has as calls of their
//! own. This module is a child of the constructor's.

use super::{LogBuilder, LogContext, SegmentConstructor};
use crate::engine::flash::recovery;
use crate::flash::Recovered;
use crate::format::log::{Head, Log};
use crate::format::Peb;
use crate::platform::Vec;
use crate::Result;

impl SegmentConstructor {
    pub(crate) fn start_logs<'a>(&'a mut self, context: &'a LogContext) -> LogBuilder<'a, 'a> {
        LogBuilder::new(&self.flash, &mut self.heads, context)
    }

    pub(crate) fn end_logs(mut builder: LogBuilder<'_, '_>) -> Result<Vec<Log>> {
        builder.commit()
    }

    pub(crate) fn seal_head(&mut self, head: Head) -> Result<()> {
        self.heads.seal(&self.flash, head)
    }

    pub(crate) fn find_logs(&self) -> Result<Recovered> {
        let recovered = recovery::find_logs(&self.flash, &self.position())?;
        let (damage, logs) = (recovered.damage(), recovered.logs);
        Ok(Recovered { logs, damage })
    }

    pub(crate) fn replay(&mut self, peb: Peb, log: &Log) -> Result<()> {
        self.heads.replay(&self.flash, peb, log)
    }

    pub(crate) fn end_replay(&mut self) -> Result<()> {
        let window = self.heads.window.next.take();
        self.flash.mapping(|mapping| mapping.end_replay(window))
    }
}
