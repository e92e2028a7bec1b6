// SPDX-License-Identifier: GPL-2.0

//! The engine's side of the device: the rules, and the failures.

use super::media::{Change, Leftovers, Page};
use super::{Defect, Flash, Request, State, Unflushed};
use crate::rig::START;
use crate::{one_in, pick};
use ssdfs_core::format::geometry::ANCHOR_PEBS;
use ssdfs_core::format::{Peb, PAGE_SIZE};
use ssdfs_core::platform::{self, Buffer};
use ssdfs_core::{
    Device, Incident, IoError, IoResult, Milliseconds, PendingReads, PendingWrite, ReadRequest,
    Zones,
};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

const PAGE: u64 = PAGE_SIZE as u64;

impl State {
    /// Fails a request if that is planned. One of kind `Any` fails only if the device vanishes.
    fn admit(&mut self, request: Request) -> IoResult<()> {
        let mut fails = false;
        self.planned_failures.retain_mut(|(kind, left)| {
            if *kind != request && *kind != Request::Any {
                return true;
            }
            if *left > 0 {
                *left -= 1;
                return true;
            }
            fails = true;
            self.has_vanished |= *kind == Request::Any;
            false
        });
        if fails || self.has_vanished {
            self.traffic.failures += 1;
            return Err(match request {
                _ if self.has_vanished => IoError::Gone,
                Request::Write => IoError::Medium,
                _ => IoError::Other,
            });
        }
        Ok(())
    }

    /// Like [`State::admit`], for a request that an outage fails too.
    fn admit_change(&mut self, request: Request) -> IoResult<()> {
        if self.outage.is_on() && !self.has_vanished {
            self.traffic.failures += 1;
            return Err(IoError::Other);
        }
        self.outage.after = self.outage.after.saturating_sub(1);
        self.admit(request)
    }

    /// An erase or a finish is a command to a zone, and otherwise only advice.
    fn admit_command(&mut self) -> IoResult<()> {
        match self.current.shape.zones {
            Some(_) => self.admit_change(Request::Any),
            None => self.admit(Request::Any),
        }
    }

    /// Whether a failure that only this kind of request has is due.
    fn is_due(&mut self, request: Request) -> bool {
        let planned = self.planned_failures.len();
        self.planned_failures.retain_mut(|(kind, left)| {
            *kind != request || left.checked_sub(1).inspect(|less| *left = *less).is_some()
        });
        let is_due = self.planned_failures.len() < planned;
        self.traffic.failures += u64::from(is_due);
        is_due
    }

    /// Checks a write against the rules, and starts or fails it.
    fn write(&mut self, offset: u64, pages: Vec<Page>) -> IoResult<u64> {
        let (shape, (peb, first)) = (self.current.shape, self.current.locate(offset));
        let (end, len) = (first + pages.len(), pages.len() as u64 * PAGE);
        if (self.bad.contains(&peb) || self.jammed.contains(&peb)) && !self.has_vanished {
            self.traffic.failures += 1;
            return Err(IoError::Medium);
        }
        let is_anchor = peb.0 < ANCHOR_PEBS;
        let mut outcome = self.admit_change(if is_anchor {
            Request::Any
        } else {
            Request::Write
        });
        match outcome {
            Err(IoError::Gone) => return Err(IoError::Gone),
            Err(IoError::Medium) => _ = self.bad.insert(peb),
            Ok(()) if !is_anchor && self.is_due(Request::OneWrite) => outcome = Err(IoError::Other),
            _ => {}
        }

        let write = (peb, first, pages);
        if let Some(nth) = self.failed_writes.iter().position(|it| *it == write) {
            self.failed_writes.remove(nth);
            self.start(peb, Change::Seek(self.current.written(peb)));
        } else {
            if shape.can_overwrite && offset == self.current.geometry.offset(peb) {
                self.expect_idle(peb, "used anew");
                self.failed_writes.retain(|it| it.0 != peb);
                self.start(peb, Change::Seek(0));
            }
            self.check_append(offset, len, outcome.is_ok());
            if self.current.written(peb) > first {
                self.start(peb, Change::Seek(first));
            }
        }
        let Err(error) = outcome else {
            self.unreadable
                .retain(|at| !(offset..offset + len).contains(at));
            return Ok(self.start(peb, Change::Write(first, write.2)));
        };
        if !self.outage.is_on() || shape.zones.is_none() && self.rng.bool() {
            let seed = self.rng.u64(..);
            self.start(peb, Change::Torn(first, write.2.clone(), seed));
        }
        match shape.zones {
            Some(_) => _ = self.jammed.insert(peb),
            None => _ = self.start(peb, Change::Skip(end)),
        }
        self.failed_writes
            .extend(shape.can_overwrite.then_some(write));
        Err(error)
    }

    /// Forgets some or all of the complete writes that no flush has covered.
    fn drop_cache(&mut self) {
        let lose_one_in = pick(&mut self.rng, &[1, 1, 3]);
        self.current = self.durable.clone();
        for it in &mut self.unflushed {
            if let Some(pages) = it.change.pages().filter(|_| it.is_complete) {
                if one_in(&mut self.rng, lose_one_in) {
                    it.change = Change::Skip(pages.end);
                }
            }
            self.current.apply(it.peb, &it.change);
        }
    }

    fn expect_idle(&self, peb: Peb, what: &str) {
        let mut unflushed = self.unflushed.iter();
        let is_busy = unflushed.any(|it| it.peb == peb && !it.is_complete);
        assert!(!is_busy, "{peb:?} is {what} while it is being written");
    }

    fn maybe_cut(&mut self) {
        if self
            .cut_one_in
            .is_some_and(|times| one_in(&mut self.rng, times))
        {
            let image = self.cut();
            self.cuts.push((image, self.completed_flushes));
        }
    }

    fn start(&mut self, peb: Peb, change: Change) -> u64 {
        let id = self.traffic.changes();
        let is_complete = !matches!(change, Change::Write(..));
        self.current.apply(peb, &change);
        self.unflushed.push(Unflushed {
            id,
            peb,
            change,
            is_complete,
        });
        id
    }

    pub(super) fn pay_flush(&mut self) {
        if !std::mem::take(&mut self.owes_flush) {
            return;
        }
        // A zone is written in order, so a complete request takes those before it along.
        let is_zoned = self.current.shape.zones.is_some();
        let (mut rest, mut covered) = (std::mem::take(&mut self.unflushed).into_iter(), Vec::new());
        while let Some(it) = rest.next() {
            let follows = |later: &Unflushed| later.peb == it.peb && later.is_complete;
            if it.is_complete || is_zoned && rest.as_slice().iter().any(follows) {
                self.durable.apply(it.peb, &it.change);
                covered.push((it.peb, it.change));
            } else {
                self.unflushed.push(it);
            }
        }
        if let Some(liar) = &mut self.liar {
            liar.flush(covered);
        }
    }

    fn check_range(&self, offset: u64, len: u64) {
        assert!(
            len > 0 && (offset | len) % PAGE == 0,
            "{len} bytes at {offset} are not pages"
        );
        assert!(
            offset + len <= self.current.shape.size,
            "{offset} + {len} is past the end"
        );
    }

    fn check_append(&self, offset: u64, len: u64, succeeds: bool) {
        let (image, geometry) = (&self.current, self.current.geometry);
        let (peb, page) = image.locate(offset);
        let fits = page as u64 * PAGE + len <= geometry.peb_size.min(geometry.span(peb).1);
        assert!(
            fits && peb.0 < geometry.pebs,
            "a write of {len} bytes overruns {peb:?}"
        );
        let pointer = image.write_pointer(peb);
        let is_first = pointer == Some(0) && offset == geometry.offset(peb);
        assert!(
            is_first || image.may_be_next(peb, page),
            "a write to page {page} of {peb:?}, whose write pointer is {pointer:?}"
        );
        if let Some(zones) = image.shape.zones.filter(|_| is_first && succeeds) {
            let active: Vec<_> = image.active().filter(|it| !self.bad.contains(it)).collect();
            assert!(
                active.len() < zones.max_active as usize,
                "{peb:?} opened beside {active:?}"
            );
        }
    }

    /// The erase blocks that make up a range exactly.
    fn whole_pebs(&self, offset: u64, len: u64) -> impl Iterator<Item = Peb> {
        self.check_range(offset, len);
        let ((first, skipped), (end, extra)) = (
            self.current.locate(offset),
            self.current.locate(offset + len),
        );
        assert!(
            skipped == 0 && extra == 0,
            "{len} bytes at {offset} are not whole erase blocks"
        );
        (first.0..end.0).map(Peb)
    }

    fn is_in_flight(&self, offset: u64) -> bool {
        let (peb, page) = self.current.locate(offset);
        self.unflushed.iter().any(|it| match &it.change {
            Change::Write(first, pages) if !it.is_complete && it.peb == peb => {
                (*first..first + pages.len()).contains(&page)
            }
            _ => false,
        })
    }
}

struct Write {
    flash: Flash,
    id: IoResult<u64>,
}

impl PendingWrite for Write {
    fn wait(&self) -> IoResult<()> {
        self.flash.run_hook();
        let id = self.id?;
        if let Some(it) = self
            .flash
            .state()
            .unflushed
            .iter_mut()
            .rfind(|it| it.id == id && !it.is_complete)
        {
            it.is_complete = true;
        }
        Ok(())
    }
}

impl Flash {
    fn run_hook(&self) {
        let Some(mut hook) = self.state().hook.take() else {
            return;
        };
        hook();
        self.state().hook = Some(hook);
    }

    /// Reads what the device holds by now, which is as late as a real one could.
    fn serve(&self, &ReadRequest { offset, pages }: &ReadRequest) -> IoResult<Buffer> {
        let mut buffer = Buffer::zeroed(pages)?;
        let mut state = self.state();
        if state.reads_are_slow && one_in(&mut state.rng, 8) {
            drop(state);
            std::thread::sleep(Duration::from_millis(1));
            state = self.state();
        }
        state.check_range(offset, buffer.len() as u64);
        state.admit(Request::Read)?;
        let bytes = offset..offset + buffer.len() as u64;
        let is_lost = state.unreadable.range(bytes).next().is_some()
            || !state.current.is_readable(offset, pages);
        if state.read_outage > 0 || is_lost {
            state.traffic.failures += 1;
            return Err(if state.read_outage > 0 {
                IoError::Other
            } else {
                IoError::Medium
            });
        }
        state.current.read(offset, &mut buffer);
        if state.unflushed.iter().any(|it| !it.is_complete) {
            for (page, at) in buffer
                .chunks_mut(PAGE_SIZE)
                .zip((offset..).step_by(PAGE_SIZE))
            {
                if state.is_in_flight(at) {
                    page.fill(0xa5);
                }
            }
        }
        Ok(buffer)
    }
}

impl Device for Flash {
    fn size(&self) -> u64 {
        self.state().current.shape.size
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        let traffic = &mut self.state().traffic;
        traffic.submissions += u64::from(!requests.is_empty());
        traffic.reads += requests.len() as u64;
        traffic.bytes_read += requests
            .iter()
            .map(|it| it.pages as u64 * PAGE)
            .sum::<u64>();
        Ok(Box::new(requests.iter().map(|request| self.serve(request))))
    }

    fn start_write(
        &self,
        offset: u64,
        parts: &[platform::Arc<Buffer>],
        _stream: u8,
    ) -> IoResult<platform::Arc<dyn PendingWrite>> {
        self.run_hook();
        let state = &mut *self.state();
        let len = parts.iter().map(|part| part.len() as u64).sum();
        state.check_range(offset, len);
        state.pay_flush();
        state.traffic.writes += 1;
        state.traffic.bytes_written += len;
        state.last_write = Some((offset, len));

        let pages = parts
            .iter()
            .flat_map(|part| part.chunks(PAGE_SIZE))
            .map(|page| Page::new(page.try_into().expect("a page")));
        let id = state.write(offset, pages.collect());
        state.maybe_cut();
        Ok(platform::Arc::from_std(Arc::new(Write {
            flash: self.clone(),
            id,
        })))
    }

    fn flush(&self) -> IoResult<()> {
        self.run_hook();
        let state = &mut *self.state();
        state.traffic.flushes += 1;
        // What comes next decides whether the flush before this one has counted.
        if !state.owes_flush {
            state.maybe_cut();
        }
        state.admit_change(Request::Flush)?;
        if state.is_due(Request::LossyFlush) {
            state.drop_cache();
            return Err(IoError::Other);
        }
        state.completed_flushes += 1;
        state.owes_flush = state.defect != Some(Defect::SkipsFlushes) || !one_in(&mut state.rng, 8);
        if state.defect != Some(Defect::ErasesEarly) {
            state.pay_flush();
        }
        Ok(())
    }

    fn erase(&self, offset: u64, len: u64) -> IoResult<()> {
        let state = &mut *self.state();
        state.owes_flush = false;
        state.admit_command()?;
        if state
            .whole_pebs(offset, len)
            .any(|peb| state.read_only.contains(&peb))
        {
            state.traffic.failures += 1;
            return Err(IoError::WornOut);
        }
        state
            .unreadable
            .retain(|at| !(offset..offset + len).contains(at));
        for peb in state.whole_pebs(offset, len) {
            state.expect_idle(peb, "erased");
            state.jammed.remove(&peb);
            state.failed_writes.retain(|it| it.0 != peb);
            let any = [
                Leftovers::Zeros,
                Leftovers::Old,
                Leftovers::Scrambled(state.rng.u64(..)),
            ];
            let possible = if state.current.shape.zones.is_some() {
                &any[..1]
            } else {
                &any
            };
            let leftovers = pick(&mut state.rng, possible);
            state.traffic.erases += 1;
            state.start(peb, Change::Erase(leftovers));
        }
        state.maybe_cut();
        Ok(())
    }

    fn discards(&self) -> bool {
        self.state().discards
    }

    fn await_reads(&self) -> bool {
        let state = &mut *self.state();
        if state.patience == 0 {
            return false;
        }
        state.patience -= 1;
        state.read_outage = state.read_outage.saturating_sub(1);
        true
    }

    fn can_overwrite(&self) -> bool {
        self.state().current.shape.can_overwrite
    }

    fn pause(&self, time: Milliseconds) -> bool {
        let state = &mut *self.state();
        if state.is_patient {
            state.paused += time;
            state.outage.pauses -= u32::from(state.outage.is_on());
        }
        state.is_patient
    }

    fn now(&self) -> i64 {
        START.seconds + (self.state().paused / 1000) as i64
    }

    fn notify(&self, incident: Incident) {
        self.state().incidents.push(incident);
    }

    fn finish(&self, offset: u64, len: u64) -> IoResult<()> {
        let state = &mut *self.state();
        state.admit_command()?;
        for peb in state.whole_pebs(offset, len) {
            if state.current.shape.zones.is_some() {
                state.expect_idle(peb, "finished");
            }
            if state.current.write_pointer(peb) > Some(0) {
                state.traffic.finishes += 1;
                state.start(peb, Change::Finish);
            }
        }
        Ok(())
    }

    fn zones(&self) -> Option<Zones> {
        self.state().current.shape.zones
    }

    fn finish_all_zones(&self) -> IoResult<()> {
        let state = &mut *self.state();
        state.admit_command()?;
        if state.current.shape.zones.is_some() {
            for peb in state.current.active().collect::<Vec<_>>() {
                state.traffic.finishes += 1;
                state.start(peb, Change::Finish);
            }
        }
        Ok(())
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.state().reports.push(message.to_string());
    }
}
