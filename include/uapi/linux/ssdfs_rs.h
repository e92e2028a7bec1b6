/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The ioctls of ssdfs_rs. Any open file or directory of a mount takes them.
 * Each structure has one layout for 32-bit and 64-bit programs.
 *
 * FITRIM, FS_IOC_GETFSLABEL, FS_IOC_SETFSLABEL and FS_IOC_SHUTDOWN from
 * <linux/fs.h> work too.
 */
#ifndef _UAPI_LINUX_SSDFS_RS_H
#define _UAPI_LINUX_SSDFS_RS_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define SSDFS_RS_SNAPSHOT_NAME_MAX 64

/* A name is padded with NUL, and has none if it fills its field. */
struct ssdfs_rs_snapshot_request {
	__u8 name[SSDFS_RS_SNAPSHOT_NAME_MAX];
	__u64 flags;		/* 0 */
};

struct ssdfs_rs_snapshot {
	__u8 name[SSDFS_RS_SNAPSHOT_NAME_MAX];
	__u64 held_bytes;	/* what deleting it alone would free */
	__s64 seconds;		/* when it was taken */
	__u32 nanoseconds;
	__u32 id;
};

/* Fill in held_bytes. It reads the whole offset table, and needs CAP_SYS_ADMIN. */
#define SSDFS_RS_LIST_HELD_BYTES 1

struct ssdfs_rs_list {
	__u64 entries;		/* the address of an array */
	__u32 count;		/* in: its length; out: the number that exist */
	__u32 flags;
};

/* These two need CAP_SYS_ADMIN. Deleting a mounted snapshot gives EBUSY. */
#define SSDFS_RS_IOC_CREATE_SNAPSHOT _IOW(0xd5, 1, struct ssdfs_rs_snapshot_request)
#define SSDFS_RS_IOC_DELETE_SNAPSHOT _IOW(0xd5, 2, struct ssdfs_rs_snapshot_request)
/* Gives as many struct ssdfs_rs_snapshot as fit, oldest first. */
#define SSDFS_RS_IOC_LIST_SNAPSHOTS _IOWR(0xd5, 3, struct ssdfs_rs_list)

enum {
	SSDFS_RS_PEB_CLEAN,
	SSDFS_RS_PEB_USED,
	SSDFS_RS_PEB_SUPERBLOCK,
	SSDFS_RS_PEB_ANCHOR,
	SSDFS_RS_PEB_BAD,
};

struct ssdfs_rs_peb {
	__u32 state;
	__u32 erases;
	__u32 live_bytes;
};

/* Gives as many struct ssdfs_rs_peb as fit, in the device's order. It takes no flags. */
#define SSDFS_RS_IOC_LIST_PEBS _IOWR(0xd5, 4, struct ssdfs_rs_list)

/* Sums over an even sample of the files' blocks. */
struct ssdfs_rs_compression {
	__u64 plain_bytes;
	__u64 stored_bytes;
};

#define SSDFS_RS_IOC_GET_COMPRESSION _IOR(0xd5, 5, struct ssdfs_rs_compression)

struct ssdfs_rs_resize {
	__u64 bytes;		/* rounded down to whole erase blocks */
	__u64 flags;		/* 0 */
};

/*
 * Needs CAP_SYS_ADMIN. ENOSPC means that the contents would not fit. A fatal
 * signal ends a shrink, and leaves the old size.
 */
#define SSDFS_RS_IOC_RESIZE _IOW(0xd5, 6, struct ssdfs_rs_resize)

/* The logical blocks in a segment. FIEMAP gives a block's number times 4096. */
#define SSDFS_RS_SEGMENT_BLOCKS 128

struct ssdfs_rs_scrub {
	__u64 segment;		/* in: the first to consider; out: the one checked */
	__u64 flags;		/* 0 */
	__u64 bytes;		/* out: the bytes checked */
	__u64 damaged[2];	/* out: a bit for each block, lowest first */
};

/*
 * Checks the next segment in use against its checksums, snapshots included.
 * Needs CAP_SYS_ADMIN. ENOENT means that none is left, and EIO that the offset
 * table is damaged.
 */
#define SSDFS_RS_IOC_SCRUB _IOWR(0xd5, 7, struct ssdfs_rs_scrub)

#endif
