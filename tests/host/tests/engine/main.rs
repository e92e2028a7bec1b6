// SPDX-License-Identifier: GPL-2.0

//! The engine on a simulated device. `SSDFS_SEED` makes a seeded test run that seed alone.

mod bad_media;
mod btree;
mod cards;
mod costs;
mod crashes;
mod damage;
mod dedup;
mod defrag;
mod deltas;
mod device;
mod device_failures;
mod dictionary;
mod effort;
mod fallback;
mod features;
mod folding;
mod formats;
mod fsync;
mod harm;
mod links;
mod locks;
mod memory;
mod migration;
mod mount_options;
mod parity;
mod patience;
mod races;
mod reads;
mod reservations;
mod resize;
mod ruined_pages;
mod savings;
mod seeking;
mod service;
mod signals;
mod space;
mod support;
mod unchanged;
mod upkeep;
mod way_out;
mod wear;
mod workloads;
mod write_order;
