// SPDX-License-Identifier: GPL-2.0

//! Turning an ACL from the text that `tar --acls` stores into the attribute that Linux does.

use anyhow::{anyhow, bail, ensure, Result};
use ssdfs_common::text::escape;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: u32 = 2;
/// The ID of an entry that names nobody.
const NO_ID: u32 = u32::MAX;

/// Linux's numbers, which are also its order of entries.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tag {
    Owner = 0x01,
    User = 0x02,
    OwningGroup = 0x04,
    Group = 0x08,
    Mask = 0x10,
    Others = 0x20,
}

/// Parses `TAG:NAME:rwx`. Some archivers add `:ID`.
fn entry(text: &str) -> Result<(Tag, u32, u16)> {
    let malformed = || anyhow!("its ACL has the entry \"{}\"", escape(text.as_bytes()));
    let (tag, name, rights, id) = match Vec::from_iter(text.split(':'))[..] {
        [tag, name, rights] => (tag, name, rights, name),
        [tag, name, rights, id] => (tag, name, rights, id),
        _ => return Err(malformed()),
    };
    let tag = match (tag, name) {
        ("user", "") => Tag::Owner,
        ("user", _) => Tag::User,
        ("group", "") => Tag::OwningGroup,
        ("group", _) => Tag::Group,
        ("mask", "") => Tag::Mask,
        ("other", "") => Tag::Others,
        _ => return Err(malformed()),
    };
    let id = match id.parse() {
        _ if name.is_empty() => NO_ID,
        Ok(id) if id != NO_ID => id,
        // This machine's users are not the image's.
        _ => bail!(
            "its ACL has no number for \"{}\": make the archive with --xattrs instead of --acls",
            escape(name.as_bytes())
        ),
    };
    let bits = rights.chars().try_fold(0, |bits, letter| match letter {
        'r' => Some(bits | 4),
        'w' => Some(bits | 2),
        'x' => Some(bits | 1),
        '-' => Some(bits),
        _ => None,
    });
    Ok((tag, id, bits.ok_or_else(malformed)?))
}

/// The value of the attribute `name`, unless the mode says all that `text` does.
pub fn encode(name: &[u8], text: &[u8]) -> Result<Option<Vec<u8>>> {
    let text = String::from_utf8_lossy(text);
    let lines = text
        .split(['\n', ','])
        .filter_map(|line| line.split('#').next());
    let lines = lines.map(str::trim).filter(|line| !line.is_empty());
    let mut entries = lines.map(entry).collect::<Result<Vec<_>>>()?;
    entries.sort_unstable();
    let has = |tag| entries.iter().any(|it| it.0 == tag);
    let is_whole = [Tag::Owner, Tag::OwningGroup, Tag::Others]
        .into_iter()
        .all(has)
        && (has(Tag::Mask) || !has(Tag::User) && !has(Tag::Group));
    let has_twins = entries
        .windows(2)
        .any(|it| (it[0].0, it[0].1) == (it[1].0, it[1].1));
    ensure!(
        is_whole && !has_twins,
        "its ACL lacks an entry, or has one twice"
    );
    let mut value = Vec::from(VERSION.to_le_bytes());
    for (tag, id, rights) in &entries {
        value.extend([*tag as u16, *rights].map(u16::to_le_bytes).as_flattened());
        value.extend(id.to_le_bytes());
    }
    Ok((name == DEFAULT || has(Tag::Mask)).then_some(value))
}
