// SPDX-License-Identifier: GPL-2.0

//! Each format gives back what was encoded, and its decoder takes any bytes without a panic.

use fastrand::Rng;
use ssdfs_core::counters::{Counter, Counters};
use ssdfs_core::format::anchor::{Anchor, Features, Identity};
use ssdfs_core::format::checkpoint::{
    Ledger, Live, LogPosition, PebRecord, PebState, Roots, MAX_PEB_RECORD_LEN,
};
use ssdfs_core::format::dentry::{Dentry, Name};
use ssdfs_core::format::dictionary::Word;
use ssdfs_core::format::fingerprint::{decode_lead, Run};
use ssdfs_core::format::fork::{self, ExtentState, Mapping};
use ssdfs_core::format::fragment::{self, Row, MAX_ROW_LEN};
use ssdfs_core::format::inode::{FileType, Ino, Inode};
use ssdfs_core::format::log::Head;
use ssdfs_core::format::node::{self, Entry, Node, NodeMut, Value};
use ssdfs_core::format::piece::{self, Address, Class, Form, Kind};
use ssdfs_core::format::record::{
    Context, Descriptor, Owner, Record, MAX_FREE, MAX_RECORD_LEN, VERSION_END,
};
use ssdfs_core::format::snapshot::{History, Snapshot};
use ssdfs_core::format::wire::{Reader, Writer};
use ssdfs_core::format::xattr::{self, Xattr};
use ssdfs_core::format::{diff, BlockNo, Codec, Extent, Geometry, Peb, Place, Segment, BLOCK_SIZE};
use ssdfs_core::platform::{crc32c, Codecs, Vec as EngineVec};
use ssdfs_tests::content::Texture;
use ssdfs_tests::{for_seeds, one_in, pick, up_to, MIB};
use std::collections::BTreeMap;

/// Gives `decode` damaged copies of `bytes`.
fn mangle(rng: &mut Rng, bytes: &[u8], mut decode: impl FnMut(&[u8])) {
    for _ in 0..20 {
        let mut copy = bytes.to_vec();
        for _ in 0..rng.u8(1..4).min(copy.len().min(3) as u8) {
            let at = up_to(rng, copy.len() as u64 - 1) as usize;
            let end = copy.len().min(at + pick(rng, &[1, 1, 1, 9]));
            let byte = rng.u8(..);
            copy[at..end].fill(pick(rng, &[0, 0x7f, 0x80, 0xff, byte, byte]));
        }
        if one_in(rng, 8) {
            copy.truncate(rng.usize(..=copy.len()));
        }
        decode(&copy);
    }
}

fn form(rng: &mut Rng) -> Form {
    let codec = pick(rng, Codec::ALL);
    if codec != Codec::None && rng.bool() {
        return Form {
            codec,
            blocks: rng.u8(1..=16),
            ..Form::PLAIN
        };
    }
    Form {
        kind: pick(rng, &Kind::ALL[..3]),
        codec,
        class: pick(rng, Class::ALL),
        blocks: 1,
    }
}

fn extent(rng: &mut Rng, longest: u64) -> Extent {
    Extent {
        start: BlockNo(up_to(rng, BlockNo::END.0 - longest)),
        len: 1 + up_to(rng, longest - 1),
    }
}

fn row(rng: &mut Rng, slot: u8) -> Row {
    let form = Some(form(rng))
        .filter(|it| slot + it.blocks <= 128)
        .unwrap_or(Form::PLAIN);
    let address = Address {
        place: Place(up_to(rng, (1 << 22) - 1) as u32),
        offset: up_to(rng, (1 << 31) - 1) as u32 & pick(rng, &[!0, !0xfff]),
        len: rng.u16(1..=4096),
    };
    let version = up_to(rng, VERSION_END - 1);
    Row {
        version,
        address,
        checksum: rng.u32(..),
        form,
        slot,
        part: 0,
        writes: rng.u8(..),
    }
}

#[test]
fn numbers() {
    for_seeds(0..2000, |rng| {
        let (base, value, mut bytes) =
            (up_to(rng, u64::MAX), up_to(rng, u64::MAX), EngineVec::new());
        bytes
            .number(value)
            .and_then(|()| bytes.relative(base, value))
            .unwrap();
        let mut reader = Reader(&bytes);
        assert_eq!(
            (reader.number(), reader.relative(base)),
            (Ok(value), Ok(value))
        );
        assert!(reader.is_empty() && reader.byte().is_err());
        assert_eq!(
            Reader(&bytes).number::<u16>().is_ok(),
            value <= u16::MAX.into()
        );
    });
}

#[test]
fn diffs() {
    for_seeds(0..1000, |rng| {
        let old = Texture::random(rng).bytes(rng, BLOCK_SIZE);
        let (mut new, mut patched, limit) = (old.clone(), old.clone(), up_to(rng, 8000) as usize);
        Texture::random(rng).paint(rng, &mut new);
        let whole = diff::encode(&old, &new, usize::MAX).unwrap().unwrap();
        assert_eq!(
            diff::encode(&old, &new, limit).unwrap().is_some(),
            whole.len() <= limit
        );
        diff::apply(&whole, &mut patched).unwrap();
        assert!(patched == new && whole.is_empty() == (old == new));
        mangle(rng, &whole, |bytes| _ = diff::apply(bytes, &mut patched));
    });
}

#[test]
fn checksums() {
    assert_eq!(crc32c(crc32c(0, b"1234"), b"56789"), 0xe306_9283);
    assert_eq!(piece::checksum(b"abc"), 0xad77_0999);
}

#[test]
fn compression() {
    let codecs = Codecs::new().unwrap();
    for_seeds(0..200, |rng| {
        let (codec, len) = (pick(rng, &Codec::ALL[1..]), 1 + up_to(rng, 65535) as usize);
        let texture = Texture::random(rng);
        let (input, mut packed, mut output) = (texture.bytes(rng, len), vec![0; len], vec![0; len]);
        let Some(packed_len) = codecs.compress(codec, &input, &mut packed).unwrap() else {
            return assert!(
                texture != Texture::Text || len < 1000,
                "{codec:?} fails on text"
            );
        };
        let packed = &packed[..packed_len];
        codecs.decompress(codec, packed, &mut output).unwrap();
        assert!(output == input);
        assert!(codecs.decompress(codec, packed, &mut output[1..]).is_err());
        assert!(codecs
            .decompress(codec, packed, &mut vec![0; len + 1])
            .is_err());
        mangle(rng, packed, |bytes| {
            _ = codecs.decompress(codec, bytes, &mut output)
        });
    });
}

#[test]
fn log_records() {
    for_seeds(0..500, |rng| {
        let (clock, mut bytes) = (up_to(rng, VERSION_END - 1), EngineVec::new());
        let (mut context, mut records) = (Context::new(clock), Vec::new());
        for _ in 0..20 {
            let slot = rng.u8(..128);
            let (row, segment) = (
                row(rng, slot),
                Segment(up_to(rng, BlockNo::END.segment().0 - 1)),
            );
            let record = match rng.u8(..8) {
                0 => Record::Free(extent(rng, MAX_FREE)),
                1 => Record::Sweep(segment),
                _ => Record::Piece(Descriptor {
                    block: segment.block(slot),
                    version: row.version,
                    base_version: if row.form.is_diff() {
                        up_to(rng, row.version)
                    } else {
                        row.version
                    },
                    form: row.form,
                    len: row.address.len,
                    checksum: row.checksum,
                    owner: Owner {
                        ino: up_to(rng, 3) << rng.u8(..58),
                        index: up_to(rng, 1 << 61),
                    },
                }),
            };
            let before = bytes.len();
            context.encode(&record, &mut bytes).unwrap();
            assert!(bytes.len() - before <= MAX_RECORD_LEN);
            records.push(record);
        }
        let decode = |bytes: &[u8]| {
            let (mut context, mut reader) = (Context::new(clock), Reader(bytes));
            std::iter::from_fn(|| context.decode(&mut reader).ok()).collect::<Vec<_>>()
        };
        assert_eq!(decode(&bytes), records);
        mangle(rng, &bytes, |bytes| drop(decode(bytes)));
    });
}

#[test]
fn table_fragments() {
    for_seeds(0..300, |rng| {
        let (mut expected, mut decoded) = (Vec::<Row>::new(), EngineVec::new());
        for _ in 0..3 {
            let (bitmap, mut rows) = (rng.u128(..) | pick(rng, &[0, !0]), Vec::<Row>::new());
            for slot in (0..128).filter(|slot| bitmap >> slot & 1 == 1) {
                let run = rows
                    .last()
                    .filter(|it| it.slot + 1 == slot && it.part + 1 < it.form.blocks);
                rows.extend(run.map(|last| Row {
                    slot,
                    part: last.part + 1,
                    ..*last
                }));
                rows.extend(
                    (0..up_to(rng, 4))
                        .collect::<Vec<_>>()
                        .iter()
                        .map(|_| row(rng, slot)),
                );
            }
            for piece in fragment::encode(bitmap, rows.iter()).unwrap() {
                assert!(piece.len() <= BLOCK_SIZE);
                fragment::apply(&piece, &mut decoded).unwrap();
                mangle(rng, &piece, |bytes| {
                    _ = fragment::apply(bytes, &mut EngineVec::new())
                });
            }
            for pair in rows.windows(2) {
                let mut bytes = EngineVec::new();
                pair[1].encode(&pair[0], &mut bytes).unwrap();
                assert!(bytes.len() <= MAX_ROW_LEN);
            }
            expected.retain(|row| bitmap >> row.slot & 1 == 0);
            expected.extend(rows);
            expected.sort_by_key(|row| row.slot);
            assert_eq!(decoded[..], expected);
        }
    });
}

#[test]
fn nodes() {
    for_seeds(0..300, |rng| {
        let (mut bytes, mut model) = (vec![0; pick(rng, &[512, BLOCK_SIZE])], BTreeMap::new());
        for _ in 0..200 {
            let (key, len, before) = (rng.u64(..60), up_to(rng, 300), bytes.clone());
            let value = Texture::Noise.bytes(rng, len as usize);
            if one_in(rng, 3) && model.remove(&key).is_some() {
                NodeMut(&mut bytes).remove(Node(&before).rank(key) - 1);
            } else if NodeMut(&mut bytes).put(Entry {
                key,
                value: Value::Data(&value),
            }) {
                model.insert(key, value);
            } else {
                bytes = before;
            }
            node::verify(&bytes).unwrap();
            let expected = model.iter().map(|(key, value)| Entry {
                key: *key,
                value: Value::Data(value),
            });
            assert!(Node(&bytes).entries().eq(expected));
        }
        mangle(rng, &bytes, |bytes| {
            if node::verify(bytes).is_ok() {
                assert_eq!(Node(bytes).entries().count(), Node(bytes).count());
                let mut copy = bytes.to_vec();
                NodeMut(&mut copy).remove(0);
                _ = NodeMut(&mut copy).put(Entry {
                    key: 30,
                    value: Value::Data(b"value"),
                });
            }
        });
    });
}

#[test]
fn forks_names_and_attributes() {
    for_seeds(0..1000, |rng| {
        let (mut mappings, mut decoded) = (Vec::<Mapping>::new(), EngineVec::new());
        for _ in 0..rng.usize(1..=fork::FORK_EXTENTS) {
            let index = mappings.last().map_or(up_to(rng, 1 << 50), Mapping::end);
            let clipped = (ExtentState::Clipped(rng.u16(1..4096)), 1);
            let whole = [
                ExtentState::Written,
                ExtentState::Preallocated,
                ExtentState::Filled,
            ];
            let whole = (pick(rng, &whole), 1 << 40);
            let (state, longest) = pick(rng, &[whole, clipped]);
            mappings.push(Mapping {
                index,
                extent: extent(rng, longest),
                state,
            });
        }
        let bytes = fork::encode(&mappings).unwrap();
        fork::decode(mappings[0].index, &bytes, &mut decoded).unwrap();
        assert_eq!(decoded[..], mappings);
        mangle(rng, &bytes, |bytes| {
            _ = fork::decode(1 << 50, bytes, &mut EngineVec::new())
        });

        let name = &vec![rng.alphabetic() as u8; rng.usize(1..=255)][..];
        let (ino, kind) = (Ino(3 + up_to(rng, 1 << 59)), pick(rng, FileType::ALL));
        for name in [Name::Inline(name), Name::Shared(rng.u64(..))] {
            let bytes = Dentry { ino, kind, name }.encode().unwrap();
            assert_eq!(
                Dentry::decode(&bytes).map(|it| (it.ino, it.kind, it.name)),
                Ok((ino, kind, name))
            );
            mangle(rng, &bytes, |bytes| _ = Dentry::decode(bytes));
        }

        let long = [b"sixteen bytes...", &name[..name.len().min(239)]].concat();
        let stem = &long[..rng.usize(..=long.len())];
        let bytes = Word::new(&long, stem).encode().unwrap();
        assert_eq!(
            *Word::decode(1, &bytes).unwrap().spell(stem).unwrap(),
            *long
        );
        mangle(rng, &bytes, |bytes| {
            _ = Word::decode(1, bytes).map(|word| word.spell(stem));
            _ = (Run::decode(1, bytes), decode_lead(bytes));
        });

        let apart = xattr::Value::Blocks {
            start: extent(rng, 16).start,
            len: rng.usize(1..=65536),
        };
        let attribute = Xattr {
            name,
            value: pick(rng, &[apart, xattr::Value::Inline(name)]),
        };
        let bytes = attribute.encode().unwrap();
        assert_eq!(
            format!("{:?}", Xattr::decode(&bytes).unwrap()),
            format!("{attribute:?}")
        );
        mangle(rng, &bytes, |bytes| _ = Xattr::decode(bytes));
    });
}

#[test]
fn inodes() {
    use zerocopy::IntoBytes;
    let root = ssdfs_tests::model::Tree::new(ssdfs_tests::rig::START).nodes[&Ino::ROOT].inode;
    let bytes = root.encode();
    assert_eq!(Inode::decode(Ino::ROOT, bytes.as_bytes()), Ok(root));
    for_seeds(0..1000, |rng| {
        mangle(rng, bytes.as_bytes(), |bytes| {
            if let Ok(inode) = Inode::decode(Ino::ROOT, bytes) {
                assert_eq!(
                    Inode::decode(Ino::ROOT, inode.encode().as_bytes()),
                    Ok(inode)
                );
            }
        });
    });
}

#[test]
fn geometries_and_anchors() {
    for_seeds(0..500, |rng| {
        let size = 32 * MIB + up_to(rng, 64 << 40);
        let geometry = Geometry::plan(size, None, None, up_to(rng, 1 << 30) / 512 * 512).unwrap();
        let last = Peb(geometry.pebs - 1);
        let (offset, len) = geometry.span(last);
        assert!(offset + len == geometry.size() && (size - geometry.size()) < geometry.stride);
        assert_eq!(
            (geometry.offset(last) + geometry.shift) % geometry.stride,
            0
        );

        let anchor = Anchor {
            identity: Identity::new(rng.u128(..).to_le_bytes(), &vec![b'x'; rng.usize(..=64)])
                .unwrap(),
            features: Features {
                compatible: rng.u64(..),
                ..Features::default()
            },
            seed: rng.u64(..),
            sequence: rng.u64(..),
            nonce: rng.u64(..),
            geometry,
            superblock: EngineVec::copy_of(&[Peb(2), last]).unwrap(),
        };
        let mut page = vec![0; BLOCK_SIZE];
        anchor.encode(&mut page);
        assert_eq!(
            format!("{:?}", Anchor::decode(&page).unwrap()),
            format!("{anchor:?}")
        );
        mangle(rng, &page, |bytes| {
            assert_eq!(Anchor::decode(bytes).is_ok(), bytes == page);
            let mut mended = bytes.to_vec();
            mended.resize(BLOCK_SIZE, 0);
            Anchor::seal(&mut mended);
            _ = Anchor::decode(&mended);
        });
    });
}

#[test]
fn checkpoints() {
    for_seeds(0..500, |rng| {
        let mut history = History::default();
        for id in 1..=rng.u32(..6) {
            let (first, end) = (history.live_first, history.live_first + up_to(rng, 1 << 50));
            let mut snapshot = Snapshot::BLANK;
            (snapshot.id, snapshot.parent) = (id, rng.u32(..id));
            (snapshot.first, snapshot.end) = (first, end);
            snapshot.set_name(&vec![b's'; rng.usize(..=64)]);
            snapshot.time.seconds = rng.i64(..);
            history.snapshots.push(snapshot).unwrap();
            (history.last_id, history.live_parent, history.live_first) = (id, id, end);
        }
        let roots = Roots {
            clock: history.live_first,
            next_block: up_to(rng, BlockNo::END.0),
            ledger: Ledger {
                bytes: up_to(rng, 1 << 60),
                nodes: up_to(rng, 1 << 40),
                frozen_nodes: 1,
            },
            sweep: rng.bool().then(|| Segment(up_to(rng, 1 << 40))),
            history,
            table: EngineVec::copy_of(&[row(rng, 0), row(rng, 0)]).unwrap(),
        };
        let bytes = roots.encode().unwrap();
        assert_eq!(
            format!("{:?}", Roots::decode(&bytes).unwrap()),
            format!("{roots:?}")
        );
        mangle(rng, &bytes, |bytes| _ = Roots::decode(bytes));

        let mut word = || up_to(rng, u32::MAX.into()) as u32;
        let live = Live {
            pieces: word(),
            bytes: word(),
            writes: word(),
            versions: u64::MAX,
        };
        let (place, pages, used) = (
            Place(word()),
            word(),
            PebRecord::new(PebState::Used, word()),
        );
        let record = PebRecord {
            head: pick(rng, Head::ALL),
            place,
            pages,
            live,
            ..used
        };
        let mut position = LogPosition {
            epoch: rng.u64(..),
            is_closed: rng.bool(),
            ..LogPosition::default()
        };
        position.heads[record.head as usize] = Some(Peb(rng.u32(2..1000)));
        let (mut counters, mut bytes) = (Counters::default(), EngineVec::new());
        counters[pick(rng, Counter::ALL)] = rng.u64(..);
        record.encode(&mut bytes).unwrap();
        assert!(bytes.len() <= MAX_PEB_RECORD_LEN);
        position.encode(&counters, &mut bytes).unwrap();
        let decode = |bytes: &[u8]| {
            let mut reader = Reader(bytes);
            format!(
                "{:?}",
                (
                    PebRecord::decode(&mut reader).ok(),
                    LogPosition::decode(&mut reader, 1000).ok()
                )
            )
        };
        assert_eq!(
            decode(&bytes),
            format!("{:?}", (Some(record), Some((position, counters))))
        );
        mangle(rng, &bytes, |bytes| drop(decode(bytes)));
    });
}
