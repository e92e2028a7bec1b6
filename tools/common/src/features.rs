// SPDX-License-Identifier: GPL-2.0

//! The arguments that mkfs and `tune` share: `-O` and `-m`.

use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::{Attributes, Feature, Result, RootReserve, Volume, XattrMode};

/// Reads one name of `-O`. ext4 has `project` apart, which `quota` includes here.
pub fn parse_feature(name: &str) -> std::result::Result<Feature, &'static str> {
    let wanted = if name == "project" { "quota" } else { name };
    let found = Feature::ALL.into_iter().find(|it| it.name() == wanted);
    found.ok_or(match name.starts_with('^') {
        true => "these features are off unless they are named, and then stay on for good",
        false => "give encrypt, verity, quota or casefold",
    })
}

/// Reads the percentage of `-m`.
pub fn parse_reserve(text: &str) -> Result<RootReserve> {
    RootReserve::parse(text.as_bytes())
}

/// The bits of `features`.
pub fn bits(features: &[Feature]) -> Features {
    let each = features.iter().map(|it| it.bits());
    each.fold(Features::default(), Features::with)
}

/// The names of those that a volume with these `bits` has.
pub fn names(bits: Features) -> Vec<&'static str> {
    let present = Feature::ALL.into_iter().filter(|it| it.is_in(bits));
    present.map(Feature::name).collect()
}

/// Sets the reserve for root of a writable volume.
pub fn set_reserve(volume: &Volume, reserve: RootReserve) -> Result<()> {
    let (text, unchanged) = (reserve.to_string(), Attributes::default());
    let value = (reserve != RootReserve::default()).then_some(text.as_bytes());
    let set = volume.set_xattr(
        Ino::ROOT,
        RootReserve::ATTRIBUTE,
        value,
        XattrMode::Any,
        &unchanged,
    );
    set.map(drop)
}
