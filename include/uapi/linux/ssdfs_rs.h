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

struct ssdfs_rs_stored_size {
	__u64 plain_bytes;	/* without holes and pre-allocated blocks */
	__u64 stored_bytes;	/* after compression, diffs and deltas */
	__u64 shared_bytes;	/* of those: what another extent or a snapshot has too */
	__u64 reserved;
};

/*
 * Measures the contents of the regular file that takes it, as far as they have
 * been written back. Anything else gives EINVAL. A fatal signal ends it.
 */
#define SSDFS_RS_IOC_GET_STORED_SIZE _IOR(0xd5, 30, struct ssdfs_rs_stored_size)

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

/* Later versions may add kinds. */
enum {
	SSDFS_RS_FAULT_READ,		/* pages could not be read */
	SSDFS_RS_FAULT_WRITE,
	SSDFS_RS_FAULT_FLUSH,
	SSDFS_RS_FAULT_CHECKSUM,	/* damage that could not be rebuilt */
	SSDFS_RS_FAULT_REBUILT,		/* damage that parity made up for */
	SSDFS_RS_FAULT_RETIRED,		/* an erase block was taken out of use */
	SSDFS_RS_FAULT_LOST_WRITES,	/* the device lost writes that it had flushed */
	SSDFS_RS_FAULT_STOPPED,		/* the volume stopped writing */
};

#define SSDFS_RS_FAULT_KINDS_MAX 16
#define SSDFS_RS_INCIDENTS_MAX 8

struct ssdfs_rs_incident {
	__s64 seconds;		/* since 1970 */
	__u64 detail;		/* the erase block, the logs that were dropped, or 0 */
	__u32 fault;
	__u32 reserved;
};

/* The volume takes no writes, because of a fault. */
#define SSDFS_RS_HEALTH_STOPPED 1
/* A fault has stopped it since it was last checked. */
#define SSDFS_RS_HEALTH_NEEDS_CHECK 2
/* Recovery has dropped flushed writes. The next read-write mount counts that. */
#define SSDFS_RS_HEALTH_FELL_BACK 4
/* Every log ends on a 16 KiB boundary. */
#define SSDFS_RS_HEALTH_ALIGNED 8

struct ssdfs_rs_health {
	__u64 flags;
	__u64 parity_bytes;	/* written since mkfs */
	__u32 parity_width;	/* the bytes that a stripe can lose; 0 without parity */
	__u32 raid_members;	/* the physical erase blocks in a PEB; 0 without RAID */
	__u32 exposed_pebs;	/* those with data that is damaged, or has no parity yet */
	__u32 incident_count;
	__u64 faults[SSDFS_RS_FAULT_KINDS_MAX];	/* since mkfs, by kind */
	struct ssdfs_rs_incident incidents[SSDFS_RS_INCIDENTS_MAX];	/* oldest first */
};

#define SSDFS_RS_IOC_GET_HEALTH _IOR(0xd5, 8, struct ssdfs_rs_health)

struct ssdfs_rs_parity_check {
	__u32 peb;		/* in */
	__u32 flags;		/* 0 */
	__u64 bytes;		/* out: the bytes that parity covers there */
	__u32 is_sound;		/* out: 1 if it could rebuild any of them, or 0 */
	__u32 reserved;		/* 0 */
};

/*
 * Reads an erase block and tests its parity. One that is not sound becomes
 * exposed. Needs CAP_SYS_ADMIN. ENOENT means that there is no such erase block.
 */
#define SSDFS_RS_IOC_CHECK_PARITY _IOWR(0xd5, 9, struct ssdfs_rs_parity_check)

struct ssdfs_rs_heal {
	__u64 flags;		/* 0 */
	__u32 has_more;		/* out: 0 once nothing more can be done */
	__u32 exposed_pebs;	/* out: those that are left */
};

/*
 * Takes one step of migrating the exposed erase blocks, which the volume's
 * thread also does. Needs CAP_SYS_ADMIN, and a read-write mount.
 */
#define SSDFS_RS_IOC_HEAL _IOWR(0xd5, 10, struct ssdfs_rs_heal)

struct ssdfs_rs_enable_parity {
	__u64 flags;		/* 0 */
};

/*
 * Turns parity on for good, after which versions without it refuse the volume.
 * What was written before is exposed until it is healed. Needs CAP_SYS_ADMIN.
 * ENOSPC means that the contents would not fit.
 */
#define SSDFS_RS_IOC_ENABLE_PARITY _IOW(0xd5, 11, struct ssdfs_rs_enable_parity)

struct ssdfs_rs_enable_deltas {
	__u64 flags;		/* 0 */
};

/*
 * Lets new writes be stored as deltas, after which versions without them refuse
 * the volume. Needs CAP_SYS_ADMIN.
 */
#define SSDFS_RS_IOC_ENABLE_DELTAS _IOW(0xd5, 18, struct ssdfs_rs_enable_deltas)

#define SSDFS_RS_FEATURE_ENCRYPT	1
#define SSDFS_RS_FEATURE_VERITY		2
#define SSDFS_RS_FEATURE_QUOTA		4
#define SSDFS_RS_FEATURE_CASEFOLD	8

struct ssdfs_rs_enable_features {
	__u64 features;		/* SSDFS_RS_FEATURE_* */
	__u64 flags;		/* 0 */
};

/*
 * Turns features on for good, and counts the volume for quotas. Case folding
 * can be used from the next mount on. Needs CAP_SYS_ADMIN.
 */
#define SSDFS_RS_IOC_ENABLE_FEATURES _IOW(0xd5, 19, struct ssdfs_rs_enable_features)

/* The first path is to become the root, and the name is for the old tree. */
#define SSDFS_RS_PLAN_SWITCH	1
/* The initramfs has counted this boot. */
#define SSDFS_RS_PLAN_COUNTED	2

struct ssdfs_rs_plan {
	__u8 name[64];		/* of the snapshot; empty for no plan */
	__u32 flags;
	__u32 boots;		/* that a trial may take; 0 for no trial */
	__u32 boots_used;
	__u32 paths_length;
	__u8 paths[4096];	/* folders to keep, from the volume's root, each with NUL */
};

/*
 * What the volume is to do at its next mount. Both need CAP_SYS_ADMIN. Setting
 * is durable, and gives ENOENT for a missing snapshot, EEXIST if that of a
 * switch is there, and ENOTDIR for a path that is no folder. A snapshot that a
 * plan returns to cannot be deleted: EBUSY.
 */
#define SSDFS_RS_IOC_GET_PLAN _IOR(0xd5, 20, struct ssdfs_rs_plan)
#define SSDFS_RS_IOC_SET_PLAN _IOW(0xd5, 21, struct ssdfs_rs_plan)

enum {
	SSDFS_RS_CHANGES_OF_INODES,	/* those that are new, changed or gone */
	SSDFS_RS_CHANGES_OF_UNLINKS,	/* the rest are about one inode */
	SSDFS_RS_CHANGES_OF_XATTRS,
	SSDFS_RS_CHANGES_OF_BLOCKS,
	SSDFS_RS_CHANGES_OF_LINKS,
};

#define SSDFS_RS_CHANGES_MORE		1	/* out: call again */
#define SSDFS_RS_CHANGES_FROM_NOTHING	2	/* in: ignore old */

struct ssdfs_rs_changes {
	__u64 records;		/* the address of a buffer of 2 MiB or more */
	__u64 inode;
	__u64 position;		/* 0 at first */
	__u32 length;		/* of the buffer, and then of the records */
	__u32 topic;
	__u32 old_id;		/* a snapshot's ID, or 0 for the live volume */
	__u32 new_id;
	__u32 flags;
	__u32 reserved;		/* 0 */
};

/*
 * Gives the next records of a stream, as Documentation/backups.md has them.
 * There may be none, and still more to come. Needs CAP_SYS_ADMIN.
 */
#define SSDFS_RS_IOC_GET_CHANGES _IOWR(0xd5, 22, struct ssdfs_rs_changes)

struct ssdfs_rs_scrub_view {
	__u64 segment;
	__u32 snapshot;		/* its ID, or 0 for what this mount shows */
	__u32 flags;		/* 0 */
	__u64 damaged[2];	/* in: the blocks to read; out: those that fail */
};

/*
 * Tells whose versions are damaged, of the blocks that SSDFS_RS_IOC_SCRUB has
 * found. Needs CAP_SYS_ADMIN. ENOENT means that there is no such snapshot.
 */
#define SSDFS_RS_IOC_SCRUB_VIEW _IOWR(0xd5, 12, struct ssdfs_rs_scrub_view)

/* Do all but the writing. */
#define SSDFS_RS_DEFRAG_DRY_RUN 1
/* Read no contents either, and take it that what may be rewritten keeps its size. */
#define SSDFS_RS_DEFRAG_ESTIMATE 2
/* Rewrite blocks that snapshots have too, which are then stored twice. */
#define SSDFS_RS_DEFRAG_UNSHARE 4

struct ssdfs_rs_defrag {
	__u64 block;		/* in: the first, in 4096 bytes; out: the next, or 0 at the end */
	__u32 flags;
	__u32 zstd_level;	/* 1 to 19, or 0 to compress as the mount does */
	__u64 blocks;		/* out: those looked at */
	__u64 rewritten_blocks;	/* out */
	__u64 snapshot_blocks;	/* out: those left because of a snapshot */
	__u64 no_space_blocks;	/* out: those left for lack of space */
	__u64 written_bytes;	/* out: about what the device is sent */
	__u64 added_bytes;	/* out: the space that the rewritten blocks take */
	__u64 freed_bytes;	/* out: the space that they gave back */
};

/*
 * Takes one step of rewriting the untidy parts of a regular file. Contents and
 * times stay as they are. Needs CAP_SYS_ADMIN, and a mount of the live volume,
 * which has to be read-write unless nothing is written.
 */
#define SSDFS_RS_IOC_DEFRAG _IOWR(0xd5, 13, struct ssdfs_rs_defrag)

enum {
	SSDFS_RS_FSYNC_INHERIT,		/* from the directory above, or else the mount */
	SSDFS_RS_FSYNC_DURABLE,		/* fsync waits for the device */
	SSDFS_RS_FSYNC_ORDERED,		/* fsync only keeps changes in order */
};

struct ssdfs_rs_fsync_state {
	__u32 mode;		/* durable or ordered */
	__u32 reserved;
	__u64 folder;		/* the inode whose setting that is; 0 for the mount's */
};

struct ssdfs_rs_fsync_request {
	__u32 mode;
	__u32 flags;		/* 0 */
};

/*
 * These two are about the directory that takes them, and all that is below it.
 * A file gives ENOTDIR. Setting is for its owner, or needs CAP_FOWNER.
 */
#define SSDFS_RS_IOC_GET_FSYNC _IOR(0xd5, 15, struct ssdfs_rs_fsync_state)
#define SSDFS_RS_IOC_SET_FSYNC _IOW(0xd5, 16, struct ssdfs_rs_fsync_request)

/* Later versions may add kinds. The last three have only bytes. */
enum {
	SSDFS_RS_COST_FILE,		/* one program, with one file */
	SSDFS_RS_COST_PROGRAM,		/* one program, with all */
	SSDFS_RS_COST_METADATA,		/* commits that no program was charged for */
	SSDFS_RS_COST_MIGRATION,
	SSDFS_RS_COST_CHECKPOINTS,
};

/* The path lacks its start. */
#define SSDFS_RS_COST_PATH_CUT 1

/* The two names are padded with NUL, and have none if they fill their fields. */
struct ssdfs_rs_cost {
	__u64 bytes;		/* sent to the device since the mount */
	__u64 padding_bytes;	/* of those: headers, padding and parity */
	__u64 syncs;
	__u64 missed_bytes;	/* the most that can have been forgotten */
	__u32 kind;
	__u32 flags;
	__u32 pid;		/* the last one; these two are as outside any container */
	__u32 uid;
	__u8 program[16];
	__u8 path[256];		/* from the volume's root */
};

/*
 * Gives as many struct ssdfs_rs_cost as fit, in no order. It takes no flags,
 * and needs CAP_SYS_ADMIN.
 */
#define SSDFS_RS_IOC_LIST_COSTS _IOWR(0xd5, 17, struct ssdfs_rs_list)

#endif
