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

#endif
