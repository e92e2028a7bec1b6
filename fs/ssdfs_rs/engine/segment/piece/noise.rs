// SPDX-License-Identifier: GPL-2.0

//! Telling blocks that will not compress, for far less than it costs to try.
//!
//! Noise spreads its bytes evenly over all values, so a sample of them has few equal pairs.

/// After this many blocks in a row that did not compress, a file's blocks only get a glance.
const FAILURES_BEFORE_GLANCING: u32 = 16;
/// One in this many still gets the full test.
const TEST_INTERVAL: u32 = 64;

/// The pairs of equal bytes among every `STEP`th of `block`. An odd step sees all parts of a word.
fn equal_pairs<const STEP: usize>(block: &[u8]) -> usize {
    let mut seen = [0_u16; 256];
    let mut pairs = 0_usize;
    for sample in block.chunks_exact(STEP) {
        let count = &mut seen[usize::from(sample[0])];
        // Neither can overflow, and checking that would be a third of the work.
        pairs = pairs.wrapping_add(usize::from(*count));
        *count = count.wrapping_add(1);
    }
    pairs
}

/// Whether `block` is unlikely to compress at all.
pub(super) fn looks_random(block: &[u8]) -> bool {
    // Of 455 random bytes about 403 pairs are equal, and of text over ten times as many.
    equal_pairs::<9>(block) <= 560
}

/// Whether `block` is unlikely to lose more than an eighth.
fn looks_random_at_a_glance(block: &[u8]) -> bool {
    // Of 63 random bytes about 8 pairs are equal, of base64 about 30, and of text about 100.
    equal_pairs::<65>(block) <= 24
}

/// Whether compressing a file's blocks has lately paid off.
#[derive(Default)]
pub(crate) struct NoiseHistory {
    /// The blocks since the last one that compressed.
    failures: u32,
    blocks: u32,
}

impl NoiseHistory {
    /// Whether `block` is not worth compressing.
    pub(super) fn is_noise(&mut self, block: &[u8]) -> bool {
        self.blocks = self.blocks.wrapping_add(1);
        if self.failures >= FAILURES_BEFORE_GLANCING && self.blocks % TEST_INTERVAL != 0 {
            // Noise fails a glance now and then, and the full test is far cheaper than a compressor.
            looks_random_at_a_glance(block) || looks_random(block)
        } else {
            looks_random(block)
        }
    }

    /// Learns how a block was stored.
    pub(super) fn note(&mut self, is_compressed: bool) {
        self.failures = match is_compressed {
            true => 0,
            false => self.failures.saturating_add(1),
        };
    }
}
