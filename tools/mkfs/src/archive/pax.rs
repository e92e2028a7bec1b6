// SPDX-License-Identifier: GPL-2.0

//! The records of a pax header, which override or add to a member's own header.

use super::acl;
use anyhow::{ensure, Context, Result};
use ssdfs_common::text::escape;
use ssdfs_core::format::inode::Timestamp;
use std::collections::BTreeMap;
use std::str::{self, FromStr};

/// It bounds the memory that a chain of headers can take.
const MAX_BYTES: usize = 32 << 20;
const NANOSECOND_DIGITS: usize = 9;
const XATTR_PREFIX: &[u8] = b"SCHILY.xattr.";
/// The key of each kind of ACL as text, and the attribute that holds it.
const ACLS: [(&str, &[u8]); 2] = [
    ("SCHILY.acl.access", acl::ACCESS),
    ("SCHILY.acl.default", acl::DEFAULT),
];

/// Values by key. Either can be any bytes.
#[derive(Clone, Default)]
pub struct Records {
    values: BTreeMap<Vec<u8>, Vec<u8>>,
    parsed_bytes: usize,
}

pub fn number<T: FromStr>(digits: &[u8]) -> Result<T> {
    let parsed = str::from_utf8(digits).ok().and_then(|it| it.parse().ok());
    parsed.with_context(|| format!("\"{}\" is not a valid number", escape(digits)))
}

fn split(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|byte| *byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

/// Takes `LENGTH KEY=VALUE\n` off the front of `bytes`. The length counts all of that.
fn take_record<'a>(bytes: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (record, rest) = bytes.split_at_checked(number(split(bytes, b' ')?.0).ok()?)?;
    *bytes = rest;
    split(split(record, b' ')?.1.strip_suffix(b"\n")?, b'=')
}

/// Undoes the escapes for the two bytes that the name of an attribute cannot have in a key.
fn unescaped(mut key: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    loop {
        let (byte, rest) = match key {
            [b'%', b'3', b'D', rest @ ..] => (b'=', rest),
            [b'%', b'2', b'5', rest @ ..] => (b'%', rest),
            [byte, rest @ ..] => (*byte, rest),
            [] => return name,
        };
        name.push(byte);
        key = rest;
    }
}

impl Records {
    /// Adds the records of one header.
    pub fn parse(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.parsed_bytes += bytes.len();
        ensure!(
            self.parsed_bytes <= MAX_BYTES,
            "a member has too many pax headers"
        );
        while !bytes.is_empty() {
            let (key, value) = take_record(&mut bytes).context("a pax header is malformed")?;
            self.values.insert(key.into(), value.into());
        }
        Ok(())
    }

    /// Sets `key` to one of GNU tar's long names, which ends with NUL.
    pub fn set_name(&mut self, key: &str, mut name: Vec<u8>) {
        name.truncate(
            name.iter()
                .position(|byte| *byte == 0)
                .unwrap_or(name.len()),
        );
        self.values.insert(key.into(), name);
    }

    /// An empty value takes a record back.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        let value = self.values.get(key.as_bytes());
        value.map(Vec::as_slice).filter(|it| !it.is_empty())
    }

    pub fn number(&self, key: &str) -> Result<Option<u64>> {
        self.get(key)
            .map(number)
            .transpose()
            .with_context(|| format!("its {key}"))
    }

    /// A time is seconds in decimal, which may be negative and have a fraction.
    pub fn time(&self, key: &str) -> Result<Option<Timestamp>> {
        let parse = |text: &[u8]| {
            let (whole, fraction) = split(text, b'.').unwrap_or((text, b""));
            let fraction = fraction
                .iter()
                .chain(&[b'0'; NANOSECOND_DIGITS])
                .take(NANOSECOND_DIGITS);
            let all: i128 = number(&Vec::from_iter(whole.iter().chain(fraction).copied()))?;
            let second = 10_i128.pow(NANOSECOND_DIGITS as u32);
            anyhow::Ok(Timestamp {
                seconds: all.div_euclid(second).try_into()?,
                nanoseconds: all.rem_euclid(second) as u32,
            })
        };
        self.get(key)
            .map(parse)
            .transpose()
            .with_context(|| format!("its {key}"))
    }

    /// The size of a sparse file, whose map comes before its contents.
    pub fn sparse_size(&self) -> Result<Option<u64>> {
        let is_known = self.get("GNU.sparse.major").is_none_or(|it| it == b"1");
        ensure!(
            is_known && self.get("GNU.sparse.size").is_none(),
            "its holes are in a format that is not supported: use tar --sparse-version=1.0"
        );
        self.number("GNU.sparse.realsize")
    }

    /// The extended attributes, with the ACLs and the SELinux label among them.
    pub fn xattrs(&self) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
        let mut xattrs = BTreeMap::new();
        if let Some(label) = self.get("RHT.security.selinux") {
            xattrs.insert(b"security.selinux".into(), label.into());
        }
        for (key, value) in &self.values {
            xattrs.extend(
                key.strip_prefix(XATTR_PREFIX)
                    .map(|name| (unescaped(name), value.clone())),
            );
        }
        for (key, name) in ACLS {
            if let Some(text) = self.get(key).filter(|_| !xattrs.contains_key(name)) {
                xattrs.extend(acl::encode(name, text)?.map(|value| (name.into(), value)));
            }
        }
        Ok(xattrs)
    }
}
