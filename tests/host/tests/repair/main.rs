// SPDX-License-Identifier: GPL-2.0

//! The checker, repair and salvage, on a simulated device.

mod damage;
mod faults;
mod foreign;
mod guard;
mod rebuild;
mod support;
