// SPDX-License-Identifier: GPL-2.0

//! A program that was written against release 0.1. It is never ported.

use ssdfs_engine::btree::Tree;
use ssdfs_engine::counters::Counter;
use ssdfs_engine::device::{Completion, Device};
use ssdfs_engine::flash::{Flash, LogBuilder, Stamp};
use ssdfs_engine::format::anchor::Identity;
use ssdfs_engine::format::checkpoint::Roots;
use ssdfs_engine::format::inode::{FileType, Ino, Timestamp};
use ssdfs_engine::format::log::Head;
use ssdfs_engine::format::piece::{checksum, Class, Form};
use ssdfs_engine::format::record::{Descriptor, Owner, Record};
use ssdfs_engine::format::{node, BlockNo, Codec, Geometry, BLOCK_SIZE};
use ssdfs_engine::map::Map;
use ssdfs_engine::namespace::{Blueprint, DirtyBlock, File, Inodes, NewInode};
use ssdfs_engine::platform::{faults, Arc, Block, Buffer};
use ssdfs_engine::segment::{Budget, Habit, NodeVerifier, Staged, Store, View, BLOCK_RESERVE};
use ssdfs_engine::{Error, Options, Result, Volume};
use ssdfs_tools::check::{check, Kind};
use ssdfs_tools::progress::Progress;
use ssdfs_tools::repair::{repair, salvage};
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::Mutex;

const SIZE: usize = 32 << 20;

struct Ram(Mutex<Vec<u8>>);

struct Done;

impl Completion for Done {
    fn wait(&self) -> Result<()> {
        Ok(())
    }
}

impl Device for Ram {
    fn size(&self) -> u64 {
        SIZE as u64
    }

    fn read(&self, offset: u64, pages: usize) -> Result<Buffer> {
        let bytes = &self.0.lock().unwrap()[offset as usize..][..pages * BLOCK_SIZE];
        Buffer::joined(pages, [bytes].into_iter())
    }

    fn write(&self, offset: u64, data: Arc<Buffer>, _: u8) -> Result<Arc<dyn Completion>> {
        self.0.lock().unwrap()[offset as usize..][..data.len()].copy_from_slice(&data);
        Ok(Arc::from_std(std::sync::Arc::new(Done)))
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn erase(&self, offset: u64, len: u64) -> Result<()> {
        self.0.lock().unwrap()[offset as usize..][..len as usize].fill(0);
        Ok(())
    }

    fn report(&self, _: std::fmt::Arguments<'_>) {}
}

fn blank() -> Result<(Arc<dyn Device>, Geometry, Identity)> {
    let device = std::sync::Arc::new(Ram(Mutex::new(vec![0; SIZE])));
    let geometry = Geometry::plan(SIZE as u64, None, None, 0)?;
    Ok((
        Arc::from_std(device),
        geometry,
        Identity::new([7; 16], b"old")?,
    ))
}

fn block(bytes: &[u8]) -> Result<Arc<Block>> {
    Arc::new(Block::copy_of(bytes)?)
}

/// A volume with the file `a`, which is three blocks of ones.
fn with_a_file() -> Result<(Arc<dyn Device>, Volume, File)> {
    let ((device, geometry, identity), now) = (blank()?, Timestamp::default());
    let blueprint = Blueprint {
        geometry,
        identity,
        root_owner: (0, 0),
        now,
    };
    let volume = Volume::format(device.clone(), &blueprint, Options::default())?;
    let new = NewInode::new(FileType::Regular, 0o644, 0, 0);
    let file = File::new(volume.create(Ino::ROOT, b"a", &new, now)?.inode.ino)?;
    volume.write_at(&file, 0, &[1; 3 * BLOCK_SIZE])?;
    volume.store().sync()?;
    Ok((device, volume, file))
}

fn first_bytes(volume: &Volume, view: View, file: &File) -> Result<Vec<(u64, u8)>> {
    let mut found = Vec::new();
    volume.read_blocks(view, file.ino(), 0..3, &mut |index, bytes| {
        found.push((index, bytes[0]))
    })?;
    Ok(found)
}

fn read(store: &Store, block: BlockNo) -> Result<Vec<u8>> {
    let mut found = Vec::new();
    store.read(View::LIVE, &[block], &mut |_, bytes| found = bytes.to_vec())?;
    Ok(found)
}

#[test]
fn files_and_snapshots_outlast_a_close() -> Result<()> {
    let (device, volume, file) = with_a_file()?;
    let store = volume.store();
    store.create_snapshot(b"before", Timestamp::default())?;
    let credit = volume.reserve_block(file.ino(), 1)?;
    let dirty = [DirtyBlock {
        index: 1,
        data: block(&[2])?,
        credit,
    }];
    // A write that fails leaves the credit with its caller.
    assert!(volume.write_blocks(&file, &dirty, 0).is_err());
    assert_eq!(store.space().reserved, BLOCK_RESERVE);
    volume.write_blocks(&file, &dirty, 3 * BLOCK_SIZE as u64)?;
    assert_eq!(store.space().reserved, 0);
    store.close()?;

    let volume = Volume::open(device, Options::default())?;
    let before = volume.store().open_view(b"before")?;
    assert_eq!(
        first_bytes(&volume, before, &file)?,
        [(0, 1), (1, 1), (2, 1)]
    );
    assert_eq!(
        first_bytes(&volume, View::LIVE, &file)?,
        [(0, 1), (1, 2), (2, 1)]
    );
    assert!(check(&volume).is_clean());
    Ok(())
}

#[test]
fn the_tables_lead_to_a_piece_and_survive_a_panic() -> Result<()> {
    let (device, volume, file) = with_a_file()?;
    volume.store().close()?;
    let volume = Volume::open(device, Options::default())?;
    let (store, flash) = (volume.store(), volume.store().flash());
    let start = volume
        .next_span(View::LIVE, file.ino(), 0)?
        .and_then(|span| span.start)
        .unwrap();
    // The fragment has to be read again.
    while store.shrink(usize::MAX / 2) > 0 {}
    assert!(catch_unwind(AssertUnwindSafe(|| store.with_tables::<()>(|_| panic!()))).is_err());
    assert!(catch_unwind(AssertUnwindSafe(|| flash.mapping::<()>(|_| panic!()))).is_err());

    let row = store.with_tables(|tables| Ok(tables.rows(start)?[0]))?;
    let peb = flash.mapping(|mapping| mapping.resolve(row.address.place))?;
    flash
        .plan(&mut [row.address])?
        .fetch()?
        .piece(row.address, row.checksum)?;
    let log = flash.next_log(&mut flash.walk(peb))?.unwrap();
    assert_eq!(log.place, row.address.place);

    flash.mapping(|mapping| mapping.edit(peb).record.erases = 99);
    assert_eq!(flash.mapping(|mapping| mapping.census()).max_erases, 99);
    assert_eq!(
        store.with_tables::<()>(|_| Err(Error::NoMemory)),
        Err(Error::NoMemory)
    );
    Ok(())
}

#[test]
fn repair_mends_what_a_transaction_broke() -> Result<()> {
    let (device, volume, file) = with_a_file()?;
    let (now, progress) = (Timestamp::default(), Progress::default());
    volume.change(Budget::Paid, |txn| {
        let mut inode = txn.inode(file.ino())?;
        inode.links = 5;
        txn.put_inode(&inode)
    })?;
    volume.store().close()?;
    assert!(check(&volume).kinds.contains(&Kind::Count));

    let (salvaged, _) = salvage(device.clone(), now, &progress)?;
    assert_eq!(salvaged.inode(View::LIVE, file.ino())?.links, 1);
    assert_eq!(salvaged.store().device().size(), SIZE as u64);
    assert!(!repair(device.clone(), now, &progress)?.is_empty());
    assert!(check(&Volume::open(device, Options::default())?).is_clean());
    Ok(())
}

#[test]
fn a_bare_store_keeps_trees_blocks_and_nodes_of_its_own() -> Result<()> {
    let ((device, geometry, identity), options) = (blank()?, Options::default());
    let store = Store::format(device.clone(), geometry, identity, options, node::verify)?;
    let (tree, own, data) = store.transact(Budget::Growing, &mut |txn| {
        assert_eq!(txn.options(), &options);
        let mut tree = Tree::empty();
        tree.put(txn, 4, b"four")?;
        Ok((
            tree,
            txn.add_node(Block::copy_of(b"no b-tree's")?)?,
            txn.allocate(1)?.start,
        ))
    })?;
    let mut staged = [Staged::new(
        data,
        block(b"data")?,
        Class::Data,
        Owner::default(),
        Codec::None,
    )];
    staged[0].is_verbatim = true;
    store.prepare(&mut staged, &mut Habit::default())?;
    store.transact(Budget::Growing, &mut |txn| txn.stage(staged[0].clone()))?;
    let value = store.inspect(View::LIVE, &mut |txn| {
        tree.get(txn, 4, |it| Ok(it.to_vec()))
    })?;
    assert_eq!(value.unwrap(), b"four");
    store.close()?;
    assert_eq!(read(&store, data)?, block(b"data")?[..]);

    let load = |verify: NodeVerifier| {
        Store::open(device.clone(), options, verify)?
            .inspect(View::LIVE, &mut |txn| txn.node(own).map(drop))
    };
    assert_eq!(load(|_| Ok(())), Ok(()));
    assert_eq!(load(|_| Err(Error::TooBig)), Err(Error::TooBig));
    Ok(())
}

#[test]
fn logs_that_are_written_by_hand_are_recovered() -> Result<()> {
    let (device, geometry, identity) = blank()?;
    let (flash, mut writer) = Flash::create(device.clone(), geometry, identity)?;
    writer.begin_epoch(&flash, 1)?;
    writer.checkpoint(&flash, &Roots::default().encode()?, false)?;
    let stamp = Stamp {
        clock: 1,
        next_block: 2,
        cause: Counter::CommitBytes,
        victim: None,
        is_settled: false,
    };
    let piece = Descriptor {
        block: BlockNo(1),
        version: 1,
        base_version: 1,
        form: Form::PLAIN,
        len: 4,
        checksum: checksum(b"hand"),
        owner: Owner::default(),
    };
    let mut builder = LogBuilder::new(&flash, &mut writer, stamp);
    let address = builder.push_packed(Head::Hot, &Record::Piece(piece), b"hand")?;
    assert_eq!(builder.commit()?.len(), 1);
    writer.flush(&flash)?;
    let options = Options::default();
    assert_eq!(
        read(
            &Store::open(device.clone(), options, node::verify)?,
            piece.block
        )?,
        b"hand"
    );

    // The same recovery, step by step.
    let (flash, mut writer, roots) = Flash::open(device)?;
    for (peb, log) in writer.roll_forward(&flash)?.logs.iter() {
        writer.replay(&flash, *peb, log)?;
    }
    writer.end_replay(&flash)?;
    let store = Store::assemble(flash, writer, Roots::decode(&roots)?, options, node::verify)?;
    assert_eq!(read(&store, piece.block), Err(Error::NotFound));
    store.with_tables(|tables| tables.write(store.flash(), &piece, address))?;
    assert_eq!(read(&store, piece.block)?, b"hand");
    Ok(())
}

#[test]
fn a_map_fails_with_its_allocation() -> Result<()> {
    let mut map = Map::default();
    faults::fail_allocation_after(0);
    assert_eq!(map.insert(BlockNo(3), 'c'), Err(Error::NoMemory));
    map.insert(BlockNo(3), 'c')?;
    assert_eq!(map.iter().collect::<Vec<_>>(), [(BlockNo(3), &'c')]);
    Ok(())
}

/// The types that the engine shares with the facade cannot gain a member. This would not compile.
#[allow(dead_code, reason = "it only has to compile")]
fn members(options: Options, error: Error) {
    let Options {
        codec: _,
        diffs: _,
        inline_data: _,
        dictionary: _,
        dedup: _,
        victims: _,
        grouping: _,
        stop_on_damage: _,
        cache_blocks: _,
        cache_fragments: _,
        changed_fragments: _,
    } = options;
    use Error::*;
    let (NoMemory | NoSpace | Io | Damaged(_) | Corrupt(_) | NotSsdfs | Unsupported(_)
    | Invalid(_) | ReadOnly | NotFound | Exists | NotEmpty | NotDirectory | IsDirectory
    | NameTooLong | TooManyLinks | TooBig | NoAttribute | Killed | Uncached) = error;
}
