// SPDX-License-Identifier: GPL-2.0

//! The parity of the stripes that are still being written.

use crate::engine::format::layout::Layout;
use crate::engine::format::log::{Head, HEADS};
use crate::engine::format::wire::resize_zeroed;
use crate::engine::format::{Place, PAGE_SIZE};
use crate::engine::Result;
use crate::platform::{Buffer, Vec};
use core::num::NonZeroUsize;
use core::ops::Range;

const UNITS_AT_ONCE: usize = 8;

/// Sets `sum` to its XOR with `bytes`. Both are whole pages.
pub(super) fn xor(sum: &mut [u8], bytes: &[u8]) {
    for (sum, page) in sum
        .chunks_exact_mut(PAGE_SIZE)
        .zip(bytes.chunks_exact(PAGE_SIZE))
    {
        xor_pages::<1>(sum, page, 0);
    }
}

/// Sets a page of `sum` to its XOR with `N` pages, one at each `stride` of `units`. A kernel has no
/// vector registers, so it goes by words, and a large `N` saves most loads and stores of `sum`.
fn xor_pages<const N: usize>(sum: &mut [u8], units: &[u8], stride: usize) {
    const WORD: usize = size_of::<u64>();
    const LINE: usize = 8 * WORD;
    let word = |bytes: &[u8]| bytes.try_into().map_or(0, u64::from_ne_bytes);
    let pages: [&[u8]; N] = core::array::from_fn(|nth| &units[nth * stride..][..PAGE_SIZE]);
    for (at, sum) in (0..PAGE_SIZE / LINE).zip(sum.chunks_exact_mut(LINE)) {
        let lines = pages.map(|page| &page[at * LINE..][..LINE]);
        for (nth, sum) in sum.chunks_exact_mut(WORD).enumerate() {
            let all =
                (lines.iter()).fold(word(sum), |all, it| all ^ word(&it[nth * WORD..][..WORD]));
            sum.copy_from_slice(&all.to_ne_bytes());
        }
    }
}

/// # Invariants
///
/// `sum` is the XOR of the units of `pages`, the last of which may be partial.
#[derive(Default)]
struct OpenStripe {
    place: Place,
    pages: Range<u32>,
    sum: Vec<u8>,
}

/// One stripe for each head.
#[derive(Default)]
pub(super) struct OpenStripes([OpenStripe; HEADS]);

/// The type leaves no path to the panic for a remainder by zero, which objtool does not know.
fn pages_in(sum: &[u8]) -> NonZeroUsize {
    NonZeroUsize::new(sum.len() / PAGE_SIZE).unwrap_or(NonZeroUsize::MIN)
}

impl OpenStripes {
    /// Allocates what [`OpenStripes::add`] needs.
    pub(super) fn prepare(&mut self, head: Head, layout: Layout) -> Result<()> {
        let sum = &mut self.0[head as usize].sum;
        resize_zeroed(sum, layout.parity_bytes() as usize)
    }

    /// Takes in `data`, which is written at `first`, and fills those of its pages that are `parity`.
    pub(super) fn add(
        &mut self,
        head: Head,
        (place, first): (Place, u32),
        data: &mut [u8],
        parity: &Range<u32>,
    ) {
        let stripe = &mut self.0[head as usize];
        let width = pages_in(&stripe.sum);
        // Otherwise the head is new, or was left right after its parity.
        if (stripe.place, stripe.pages.end) != (place, first) {
            stripe.sum.fill(0);
            (stripe.place, stripe.pages) = (place, first..first);
        }
        let (mut first, mut data) = (first, data);
        let (stride, pages) = (
            width.get() * PAGE_SIZE,
            (width.get() * UNITS_AT_ONCE) as u32,
        );
        while data.len() >= stride * UNITS_AT_ONCE
            && (parity.is_empty() || first + pages <= parity.start)
        {
            for nth in 0..width.get() {
                let sum = &mut stripe.sum[(first as usize + nth) % width * PAGE_SIZE..];
                xor_pages::<UNITS_AT_ONCE>(sum, &data[nth * PAGE_SIZE..], stride);
            }
            (first, data) = (first + pages, &mut data[stride * UNITS_AT_ONCE..]);
            stripe.pages.end = first;
        }
        for (page, bytes) in (first..).zip(data.chunks_exact_mut(PAGE_SIZE)) {
            let sum = &mut stripe.sum[page as usize % width * PAGE_SIZE..][..PAGE_SIZE];
            if parity.contains(&page) {
                bytes.copy_from_slice(sum);
                sum.fill(0);
            } else {
                xor(sum, bytes);
            }
            stripe.pages.end = page + 1;
        }
        if stripe.pages.end == parity.end {
            stripe.pages.start = parity.end;
        }
    }

    /// Forgets the stripe of a head whose erase block is sealed.
    pub(super) fn forget(&mut self, head: Head) {
        self.0[head as usize] = OpenStripe::default();
    }

    /// If `lost`, which is within one unit, has no parity on the device yet: the pages that its
    /// stripe has so far, and as much of their XOR as lies beside it.
    pub(super) fn parity_of(
        &self,
        place: Place,
        lost: &Range<u32>,
    ) -> Result<Option<(Range<u32>, Buffer)>> {
        let has_it = |it: &&OpenStripe| it.place == place && it.pages.contains(&lost.start);
        let Some(stripe) = self.0.iter().find(has_it) else {
            return Ok(None);
        };
        let width = pages_in(&stripe.sum);
        let beside = &stripe.sum[lost.start as usize % width * PAGE_SIZE..];
        let sum = Buffer::joined(lost.len(), [beside].into_iter())?;
        Ok(Some((stripe.pages.clone(), sum)))
    }
}
