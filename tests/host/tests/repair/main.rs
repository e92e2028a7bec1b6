// SPDX-License-Identifier: GPL-2.0

//! The checker, repair and salvage, on a simulated device.

mod anchors;
mod damage;
mod deltas;
mod fallback;
mod faults;
mod features;
mod foreign;
mod guard;
mod losses;
mod parity;
mod private;
mod read_errors;
mod rebuild;
mod sample;
mod support;
