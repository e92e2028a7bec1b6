// SPDX-License-Identifier: GPL-2.0

//! POSIX access control lists. The kernel enforces them, and leaves it to a FUSE daemon to keep
//! them in step with the mode and to pass them on to new files.

use ssdfs_core::{Error, Result};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, IntoBytes};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2_u32.to_le_bytes();
const OWNER: u16 = 0x01;
const GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Entry {
    tag: U16,
    permissions: U16,
    id: U32,
}

pub struct Acl {
    entries: Vec<Entry>,
    /// The entries that stand for the three digits of the mode, each with its digit's shift.
    classes: [(usize, u16); 3],
}

impl Acl {
    /// Reads the value of an extended attribute.
    pub fn decode(value: &[u8]) -> Result<Self> {
        const MALFORMED: Error = Error::Invalid("an ACL is malformed");
        let entries = value.strip_prefix(&VERSION).ok_or(MALFORMED)?;
        let entries = entries
            .chunks(size_of::<Entry>())
            .map(Entry::read_from_bytes);
        let entries: Vec<_> = entries
            .map(|entry| entry.or(Err(MALFORMED)))
            .collect::<Result<_>>()?;
        let find = |tag| entries.iter().position(|entry| entry.tag.get() == tag);
        let classes = [
            (find(OWNER).ok_or(MALFORMED)?, 6),
            (find(MASK).or(find(GROUP)).ok_or(MALFORMED)?, 3),
            (find(OTHERS).ok_or(MALFORMED)?, 0),
        ];
        Ok(Self { entries, classes })
    }

    pub fn encode(&self) -> Vec<u8> {
        [&VERSION, self.entries.as_bytes()].concat()
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.entries.len() > self.classes.len()
    }

    /// The nine bits of the mode that it implies.
    pub fn mode(&self) -> u16 {
        let digit = |(nth, shift): (usize, u16)| (self.entries[nth].permissions.get() & 7) << shift;
        self.classes.into_iter().map(digit).sum()
    }

    /// Follows a `chmod`.
    pub fn set_mode(&mut self, mode: u16) {
        for (nth, shift) in self.classes {
            self.entries[nth].permissions.set(mode >> shift & 7);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAMED_USER: u16 = 0x02;

    fn value(entries: &[(u16, u8)]) -> Vec<u8> {
        let entry = |&(tag, bits): &(u16, u8)| [tag as u8, 0, bits, 0, 9, 0, 0, 0];
        let entries = entries.iter().flat_map(entry);
        VERSION.into_iter().chain(entries).collect()
    }

    #[test]
    fn the_mask_stands_for_the_group() {
        let list = |owner, mask| {
            let named = (NAMED_USER, 7);
            value(&[(OWNER, owner), named, (GROUP, 4), (MASK, mask), (OTHERS, 0)])
        };
        let mut acl = Acl::decode(&list(6, 7)).unwrap();
        assert_eq!((acl.mode(), acl.is_extended()), (0o670, true));
        acl.set_mode(0o4510);
        assert_eq!(acl.encode(), list(5, 1));
    }

    #[test]
    fn three_entries_are_only_a_mode() {
        let whole = value(&[(OWNER, 7), (GROUP, 5), (OTHERS, 1)]);
        let acl = Acl::decode(&whole).unwrap();
        assert_eq!((acl.mode(), acl.is_extended()), (0o751, false));
        assert!((0..whole.len()).all(|len| Acl::decode(&whole[..len]).is_err()));
    }
}
