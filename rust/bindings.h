/* SPDX-License-Identifier: GPL-2.0 */
/* The headers that bindgen reads, and the constants it cannot evaluate alone. */

#pragma once

#include <linux/backing-dev.h>
#include <linux/blk-cgroup.h>
#include <linux/blkdev.h>
#include <linux/cgroup.h>
#include <linux/compat.h>
#include <linux/crc32.h>
#include <linux/exportfs.h>
#include <linux/fadvise.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>
#include <linux/freezer.h>
#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/fscrypt.h>
#include <linux/fsverity.h>
#include <linux/highmem.h>
#include <linux/kthread.h>
#include <linux/lz4.h>
#include <linux/lzo.h>
#include <linux/major.h>
#include <linux/module.h>
#include <linux/pagemap.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/quota.h>
#include <linux/ratelimit.h>
#include <linux/rmap.h>
#include <linux/sched/mm.h>
#include <linux/security.h>
#include <linux/splice.h>
#include <linux/statfs.h>
#include <linux/swap.h>
#include <linux/unicode.h>
#include <linux/writeback.h>
#include <linux/xattr.h>
#include <linux/zlib.h>
#include <linux/zstd.h>

#include <probed.h>

/* Rust sees FS_HELPER_NAME as NAME. */
#define CONSTANT(type, name) static const type FS_HELPER_##name = (__force type)(name)

CONSTANT(blk_mode_t, BLK_OPEN_READ);
CONSTANT(blk_opf_t, REQ_SYNC);
CONSTANT(blk_opf_t, REQ_IDLE);
CONSTANT(blk_opf_t, REQ_META);
CONSTANT(fgf_t, FGP_WRITEBEGIN);
CONSTANT(fgf_t, FGP_LOCK);
CONSTANT(fmode_t, FMODE_CAN_ODIRECT);
CONSTANT(fmode_t, FMODE_WRITE);
CONSTANT(gfp_t, GFP_NOFS);
CONSTANT(gfp_t, __GFP_FS);
CONSTANT(int, IOCB_APPEND);
CONSTANT(int, IOCB_NOWAIT);
CONSTANT(loff_t, MAX_LFS_FILESIZE);
CONSTANT(size_t, LZ4_MEM_COMPRESS);
CONSTANT(size_t, LZO1X_1_MEM_COMPRESS);
CONSTANT(unsigned int, ITER_DEST);
CONSTANT(int, POSIX_FADV_WILLNEED);
CONSTANT(unsigned long, SB_ACTIVE);
CONSTANT(unsigned long, SB_NOSEC);
CONSTANT(unsigned long, SB_POSIXACL);
CONSTANT(unsigned long, SB_RDONLY);
CONSTANT(xa_mark_t, PAGECACHE_TAG_DIRTY);

/* In trace.c. */
void fs_helper_trace_commit(dev_t dev, u64 version, u32 pieces, u64 bytes);
void fs_helper_trace_migration(dev_t dev, u32 victim, bool levelling, u64 bytes);
void fs_helper_trace_checkpoint(dev_t dev, u64 number, bool closing, u64 bytes);
