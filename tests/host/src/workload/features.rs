// SPDX-License-Identifier: GPL-2.0

//! Operations on a volume that has encryption, fs-verity, quotas and case folding.

use super::dice::Dice;
use super::Draw;
use crate::content::{Bytes, Texture};
use crate::model::{can_be_encrypted, Node};
use crate::observe::MERKLE_BLOCK;
use crate::op::{Op, Template};
use crate::pick;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::{private, Attributes, Feature, QuotaKind};

/// Each kind, with its weight.
pub(super) const KINDS: &[(u32, Draw)] = &[
    (60, |dice| {
        let path = dice.new_path();
        let new = dice.suited(path.0, Template::bare(FileType::Directory));
        Some(Op::Create(path, new))
    }),
    (60, |dice| {
        let is_plain = |it: &Node| is_empty(it) && !Feature::CaseFolding.marks(&it.inode);
        let ino = dice
            .node(|it| is_plain(it) && it.inode.ino != Ino::ROOT)?
            .inode
            .ino;
        Some(Op::EncryptFolder(ino, dice.noise(40)))
    }),
    (20, |dice| {
        toggle(dice.node(is_empty)?, Feature::CaseFolding)
    }),
    (15, |dice| {
        toggle(dice.node(|it| it.inode.is_directory())?, Feature::Quotas)
    }),
    (20, |dice| {
        Some(Op::SetProject(
            dice.node(|_| true)?.inode.ino,
            dice.rng.u32(..3),
        ))
    }),
    (15, |dice| {
        let limits = [0; 2].map(|_| pick(dice.rng, &[0, 0, 5, 1 << 20]));
        Some(Op::SetLimits(
            pick(dice.rng, QuotaKind::ALL),
            dice.rng.u32(..3),
            limits,
        ))
    }),
    (10, |dice| {
        Some(Op::WriteMerkle(
            dice.node(is_unsealed)?.inode.ino,
            dice.noise(MERKLE_BLOCK),
        ))
    }),
    (5, |dice| {
        Some(Op::FinishVerity(
            dice.node(is_unsealed)?.inode.ino,
            dice.noise(256),
        ))
    }),
];

/// Whether it is a folder that has no entries, and is not encrypted.
fn is_empty(node: &Node) -> bool {
    node.inode.is_directory() && node.entries.is_empty() && !Feature::Encryption.marks(&node.inode)
}

fn is_unsealed(node: &Node) -> bool {
    node.inode.kind == FileType::Regular && !Feature::Verity.marks(&node.inode)
}

fn toggle(node: &Node, feature: Feature) -> Option<Op> {
    let attributes = Attributes {
        flags: Some(node.inode.flags ^ feature.flag()),
        ..Attributes::default()
    };
    Some(Op::SetAttributes(node.inode.ino, attributes))
}

impl Dice<'_> {
    fn noise(&mut self, len: usize) -> Bytes {
        Bytes::from(&Texture::Noise.bytes(self.rng, len))
    }

    /// `name` as a program or fscrypt would give it in `dir`.
    pub fn spell(&mut self, dir: Ino, name: Bytes) -> Bytes {
        let directory = &self.tree.nodes[&dir].inode;
        let prefix = match () {
            () if Feature::Encryption.marks(directory) => "/\0 is ciphertext",
            () if Feature::CaseFolding.marks(directory) => pick(self.rng, &["Éa", "éa", "éA"]),
            () => return name,
        };
        let rest = &name[name.len().saturating_sub(255 - prefix.len())..];
        Bytes::from(&[prefix.as_bytes(), rest].concat())
    }

    /// `new`, with the context that it needs in `dir`.
    pub fn suited(&mut self, dir: Ino, mut new: Template) -> Template {
        if Feature::Encryption.marks(&self.tree.nodes[&dir].inode) && can_be_encrypted(new.kind) {
            new.xattrs.push((private::CONTEXT.into(), self.noise(40)));
        }
        new
    }
}
