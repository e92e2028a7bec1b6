// SPDX-License-Identifier: GPL-2.0

//! For a [`Device`](crate::engine::Device) that serves one request at a time.

use crate::engine::{IoResult, PendingReads, PendingWrite, ReadRequest};
use crate::platform::{Arc, Buffer};

struct Ended(IoResult<()>);

impl PendingWrite for Ended {
    fn wait(&self) -> IoResult<()> {
        self.0
    }
}

/// A write that has ended with `result`.
pub fn ended_write(result: IoResult<()>) -> Arc<dyn PendingWrite> {
    Arc::from_std(std::sync::Arc::new(Ended(result)))
}

/// Has `read` serve each of `requests` when it is waited for.
pub fn reads_in_turn<'a>(
    requests: &'a [ReadRequest],
    read: impl Fn(u64, usize) -> IoResult<Buffer> + 'a,
) -> PendingReads<'a> {
    Box::new(requests.iter().map(move |it| read(it.offset, it.pages)))
}
