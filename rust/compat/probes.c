// SPDX-License-Identifier: GPL-2.0
/*
 * What differs between the kernels. `probe` compiles this once for each
 * PROBE_NAME, and defines HAS_NAME for C and for Rust if that succeeds.
 * Each describes the newer form.
 */

#include <linux/blkdev.h>
#include <linux/crc32.h>
#include <linux/fileattr.h>
#include <linux/fs.h>
#include <linux/fscrypt.h>
#include <linux/fsverity.h>
#include <linux/lzo.h>
#include <linux/mm.h>
#include <linux/posix_acl_xattr.h>
#include <linux/writeback.h>

#define ANY(type) ((struct type *)NULL)

void probe(void)
{
#ifdef PROBE_CREATE_WITHOUT_EXCL
	ANY(inode_operations)->create(NULL, NULL, NULL, 0);
#endif
#ifdef PROBE_MKDIR_RETURNING_DENTRY
	ANY(inode_operations)->mkdir(NULL, NULL, NULL, 0)->d_flags;
#endif
#ifdef PROBE_WRITE_BEGIN_WITH_KIOCB
	int (*method)(const struct kiocb *, struct address_space *, loff_t,
		      unsigned int, struct folio **, void **);
	static_assert(__same_type(method, ANY(address_space_operations)->write_begin));
#endif
#ifdef PROBE_MMAP_PREPARE
	/* The flags have had other forms. Those kernels still have `mmap`. */
	vma_flags_test_all(&ANY(vm_area_desc)->vma_flags, VMA_SHARED_BIT, VMA_WRITE_BIT);
	ANY(file_operations)->mmap_prepare;
#endif
#ifdef PROBE_FILE_KATTR
	sizeof(struct file_kattr);
#endif
#ifdef PROBE_INODE_STATE_READ_ONCE
	inode_state_read_once;
#endif
#ifdef PROBE_FREEZE_OWNER
	freeze_super(NULL, FREEZE_HOLDER_KERNEL, NULL);
#endif
#ifdef PROBE_ALLOCATING_ACL_TO_XATTR
	void *(*function)(struct user_namespace *, const struct posix_acl *, size_t *, gfp_t);
	static_assert(__same_type(function, &posix_acl_to_xattr));
#endif
#ifdef PROBE_FSERROR
	ANY(super_operations)->report_error;
#endif
#ifdef PROBE_SHARED_DEVICE_CLAIMS
	fs_bdev_file_open_by_dev;
#endif
#ifdef PROBE_WRITE_STREAMS
	ANY(bio)->bi_write_stream;
	bdev_max_write_streams;
#endif
#ifdef PROBE_BIO_ADD_VIRT
	bio_add_virt_nofail;
#endif
#ifdef PROBE_BIO_ADD_VMALLOC
	bio_add_vmalloc;
#endif
#ifdef PROBE_CRC32C_IN_CRC32
	crc32c;
#endif
#ifdef PROBE_CRYPT_INFO_OFFSET
	ANY(fscrypt_operations)->inode_info_offs;
#endif
#ifdef PROBE_ENCRYPT_WITHOUT_GFP
	fscrypt_encrypt_block_inplace(NULL, NULL, 0, 0, 0);
#endif
#ifdef PROBE_VERITY_INFO_OFFSET
	/* Between the pointer in `struct inode` and the hash table. */
	ANY(fsverity_operations)->inode_info_offs;
#endif
#ifdef PROBE_VERITY_HASH_TABLE
	ANY(fsverity_operations)->readahead_merkle_tree;
#endif
#ifdef PROBE_CGROUP_OWNER_OF_FOLIO
	void (*account)(struct writeback_control *, struct folio *, size_t);
	static_assert(__same_type(account, &wbc_account_cgroup_owner));
#endif
#ifdef PROBE_BOUNDED_LZO
	lzo1x_1_compress_safe;
#endif
}
