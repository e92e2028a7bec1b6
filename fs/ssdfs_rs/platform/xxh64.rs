// SPDX-License-Identifier: GPL-2.0

//! The XXH64 hash. Every byte that is read or written passes through it, and the kernel's own takes
//! 70% more instructions on x86-64.

const PRIME_1: u64 = 0x9e37_79b1_85eb_ca87;
const PRIME_2: u64 = 0xc2b2_ae3d_27d4_eb4f;
const PRIME_3: u64 = 0x1656_67b1_9e37_79f9;
const PRIME_4: u64 = 0x85eb_ca77_c2b2_ae63;
const PRIME_5: u64 = 0x27d4_eb2f_1656_67c5;
/// Multiplying by this undoes a multiplication by [`PRIME_2`].
const PRIME_2_INVERSE: u64 = 0x0ba7_9078_168d_4baf;
const _: () = assert!(PRIME_2.wrapping_mul(PRIME_2_INVERSE) == 1);

/// A word for each of the four lanes.
const STRIPE: usize = 32;
/// The bytes for one turn of the main loop.
const UNROLLED: usize = 16 * STRIPE;

/// A round starts with `lane + word * PRIME_2`, which is `(lane / PRIME_2 + word) * PRIME_2`. If
/// lanes are kept divided, x86 adds each word straight from memory and saves an instruction in five.
/// Other processors have one that multiplies and adds.
const IS_DIVIDED: bool = cfg!(target_arch = "x86_64");
const TO_LANE: u64 = if IS_DIVIDED { PRIME_2_INVERSE } else { 1 };
const FROM_LANE: u64 = if IS_DIVIDED { PRIME_2 } else { 1 };

#[inline(always)]
fn word(bytes: &[u8]) -> u64 {
    bytes.first_chunk().map_or(0, |it| u64::from_le_bytes(*it))
}

fn scramble(word: u64) -> u64 {
    (word.wrapping_mul(PRIME_2).rotate_left(31)).wrapping_mul(PRIME_1)
}

#[inline(always)]
fn absorb(lanes: &mut [u64; 4], stripes: &[u8]) {
    for stripe in stripes.chunks_exact(STRIPE) {
        for (lane, bytes) in lanes.iter_mut().zip(stripe.chunks_exact(8)) {
            let sum = match IS_DIVIDED {
                true => lane.wrapping_add(word(bytes)).wrapping_mul(PRIME_2),
                false => lane.wrapping_add(word(bytes).wrapping_mul(PRIME_2)),
            };
            *lane = (sum.rotate_left(31)).wrapping_mul(PRIME_1.wrapping_mul(TO_LANE));
        }
    }
}

/// The hash after `stripes`, of which there is at least one.
fn hash_stripes(seed: u64, stripes: &[u8]) -> u64 {
    let starts = [
        PRIME_1.wrapping_add(PRIME_2),
        PRIME_2,
        0,
        PRIME_1.wrapping_neg(),
    ];
    let mut lanes = starts.map(|start| seed.wrapping_add(start).wrapping_mul(TO_LANE));
    let turns = stripes.chunks_exact(UNROLLED);
    let rest = turns.remainder();
    for turn in turns {
        // The compiler unrolls four stripes by itself, but not sixteen.
        absorb(&mut lanes, &turn[..UNROLLED / 4]);
        absorb(&mut lanes, &turn[UNROLLED / 4..UNROLLED / 2]);
        absorb(&mut lanes, &turn[UNROLLED / 2..UNROLLED / 4 * 3]);
        absorb(&mut lanes, &turn[UNROLLED / 4 * 3..]);
    }
    absorb(&mut lanes, rest);
    let lanes = lanes.map(|lane| lane.wrapping_mul(FROM_LANE));
    let turned = lanes.iter().zip([1, 7, 12, 18]);
    let sum = turned.fold(0, |sum, (lane, by)| lane.rotate_left(by).wrapping_add(sum));
    lanes.iter().fold(sum, |hash, lane| {
        ((hash ^ scramble(*lane)).wrapping_mul(PRIME_1)).wrapping_add(PRIME_4)
    })
}

/// The XXH64 of `bytes`.
#[inline(never)]
pub(crate) fn xxh64(seed: u64, bytes: &[u8]) -> u64 {
    let (stripes, tail) = bytes.split_at(bytes.len() / STRIPE * STRIPE);
    let mut hash = match stripes {
        [] => seed.wrapping_add(PRIME_5),
        _ => hash_stripes(seed, stripes),
    };
    hash = hash.wrapping_add(bytes.len() as u64);
    let words = tail.chunks_exact(8);
    let mut rest = words.remainder();
    for bytes in words {
        hash = (hash ^ scramble(word(bytes))).rotate_left(27);
        hash = hash.wrapping_mul(PRIME_1).wrapping_add(PRIME_4);
    }
    if let Some((half, after)) = rest.split_first_chunk() {
        hash ^= u64::from(u32::from_le_bytes(*half)).wrapping_mul(PRIME_1);
        hash = (hash.rotate_left(23).wrapping_mul(PRIME_2)).wrapping_add(PRIME_3);
        rest = after;
    }
    for byte in rest {
        hash ^= u64::from(*byte).wrapping_mul(PRIME_5);
        hash = hash.rotate_left(11).wrapping_mul(PRIME_1);
    }
    hash = (hash ^ hash >> 33).wrapping_mul(PRIME_2);
    hash = (hash ^ hash >> 29).wrapping_mul(PRIME_3);
    hash ^ hash >> 32
}
