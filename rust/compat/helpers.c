// SPDX-License-Identifier: GPL-2.0
/*
 * The newest kernel's functions, for kernels that lack them or have an older
 * form. ../helpers.c includes this, before the helpers that may need it.
 */

#ifndef FS_MGTIME
#define FS_MGTIME 0
#endif

#ifndef HAS_FILE_KATTR
typedef struct fileattr file_kattr;
#define file_kattr fileattr
#endif

#ifndef HAS_INODE_STATE_READ_ONCE
#define inode_state_read_once(inode) READ_ONCE((inode)->i_state)
#endif

/* Fields whose type differs, or the anonymous union that they are in. */
u64 fs_helper_inode_number(const struct inode *inode) { return inode->i_ino; }
void fs_helper_inode_set_number(struct inode *inode, u64 number) { inode->i_ino = number; }
struct inode *fs_helper_iget_locked(struct super_block *sb, u64 number) { return iget_locked(sb, number); }
unsigned int fs_helper_inode_links(const struct inode *inode) { return READ_ONCE(inode->i_nlink); }
void fs_helper_inode_set_fop(struct inode *inode, const struct file_operations *table) { inode->i_fop = table; }
const struct qstr *fs_helper_dentry_name(const struct dentry *dentry) { return &dentry->d_name; }

void fs_helper_kobj_attribute_set_methods(struct kobj_attribute *attribute,
	ssize_t (*show)(struct kobject *, struct kobj_attribute *, char *),
	ssize_t (*store)(struct kobject *, struct kobj_attribute *, const char *, size_t))
{
	attribute->show = show;
	attribute->store = store;
}

/* Inline in some kernels. */
void fs_helper_inode_set_ctime_to_ts(struct inode *inode, struct timespec64 ts) { inode_set_ctime_to_ts(inode, ts); }

#ifdef HAS_MMAP_PREPARE
bool fs_helper_area_writes_to_file(const struct vm_area_desc *area) { return vma_flags_test_all(&area->vma_flags, VMA_SHARED_BIT, VMA_WRITE_BIT); }
#else
bool fs_helper_area_writes_to_file(const struct vm_area_struct *area) { return (area->vm_flags & VM_SHARED) && (area->vm_flags & VM_WRITE); }
#endif

#ifdef HAS_FREEZE_OWNER
#define NO_OWNER , NULL
#else
#define NO_OWNER
int fs_helper_freeze_super(struct super_block *sb, enum freeze_holder who, const void *owner) { return freeze_super(sb, who); }
int fs_helper_thaw_super(struct super_block *sb, enum freeze_holder who, const void *owner) { return thaw_super(sb, who); }
#endif

#ifndef HAS_ALLOCATING_ACL_TO_XATTR
void *fs_helper_posix_acl_to_xattr(struct user_namespace *namespace, const struct posix_acl *acl, size_t *size, gfp_t gfp)
{
	void *bytes;

	*size = posix_acl_xattr_size(acl->a_count);
	bytes = kmalloc(*size, gfp);
	if (bytes)
		posix_acl_to_xattr(namespace, acl, bytes, *size);
	return bytes;
}
#endif

/* The error is negative. */
#ifdef HAS_FSERROR
#include <linux/fserror.h>
void fs_helper_send_error_event(struct super_block *sb, int error) { fserror_report_metadata(sb, error, GFP_NOFS); }
#else
#include <linux/fsnotify.h>
void fs_helper_send_error_event(struct super_block *sb, int error) { fsnotify_sb_error(sb, NULL, -error); }
#endif

#ifndef HAS_SHARED_DEVICE_CLAIMS
#include "claims.c"
#endif

#ifdef HAS_WRITE_STREAMS
void fs_helper_bio_set_write_stream(struct bio *bio, u8 stream) { bio->bi_write_stream = stream; }
#else
#define bdev_max_write_streams(bdev) 0
void fs_helper_bio_set_write_stream(struct bio *bio, u8 stream) { }
#endif

#ifndef HAS_BIO_ADD_VIRT
void fs_helper_bio_add_virt_nofail(struct bio *bio, void *start, unsigned int length) { __bio_add_page(bio, virt_to_page(start), length, offset_in_page(start)); }
#endif

#ifndef HAS_BIO_ADD_VMALLOC
bool fs_helper_bio_add_vmalloc(struct bio *bio, void *start, unsigned int length)
{
	void *end = start + length;

	if (op_is_write(bio_op(bio)))
		flush_kernel_vmap_range(start, length);
	while (start < end) {
		unsigned int offset = offset_in_page(start);
		unsigned int part = min_t(size_t, end - start, PAGE_SIZE - offset);

		if (bio_add_page(bio, vmalloc_to_page(start), part, offset) != part)
			return false;
		start += part;
	}
	return true;
}
#endif

#ifndef HAS_CRC32C_IN_CRC32
#if IS_ENABLED(CONFIG_LIBCRC32C)
/* On x86 only this one uses the processor's instruction. */
#include <linux/crc32c.h>
u32 fs_helper_crc32c(u32 crc, const void *bytes, size_t length) { return crc32c(crc, bytes, length); }
#else
u32 fs_helper_crc32c(u32 crc, const void *bytes, size_t length) { return __crc32c_le(crc, bytes, length); }
#endif
#endif

#ifndef HAS_BOUNDED_LZO
/* The other compressor would overrun a short buffer, so nothing is stored as LZO. */
int fs_helper_lzo1x_1_compress_safe(const u8 *in, size_t length, u8 *out, size_t *room, void *workspace) { return LZO_E_OUTPUT_OVERRUN; }
#endif

#ifdef HAS_ENCRYPT_WITHOUT_GFP
#define NO_GFP
#else
#define NO_GFP , GFP_NOFS
#endif
int fs_helper_fscrypt_encrypt_unit(const struct inode *inode, void *unit, unsigned int length, u64 number) { return fscrypt_encrypt_block_inplace(inode, virt_to_page(unit), length, offset_in_page(unit), number NO_GFP); }

/* While fs-verity is being enabled, the flag can be set before the root hash is. */
#ifdef HAS_VERITY_HASH_TABLE
bool fs_helper_verify_folio(struct folio *folio) { struct fsverity_info *info = fsverity_get_info(folio->mapping->host); return !info || fsverity_verify_folio(info, folio); }
void fs_helper_put_verity_info(struct inode *inode) { }
#else
bool fs_helper_verify_folio(struct folio *folio) { return !fsverity_active(folio->mapping->host) || fsverity_verify_folio(folio); }
void fs_helper_put_verity_info(struct inode *inode) { if (IS_VERITY(inode)) fsverity_cleanup_inode(inode); }
#endif

#ifdef HAS_CGROUP_OWNER_OF_FOLIO
void fs_helper_account_cgroup_owner(struct writeback_control *control, struct folio *folio) { wbc_account_cgroup_owner(control, folio, folio_size(folio)); }
#else
void fs_helper_account_cgroup_owner(struct writeback_control *control, struct folio *folio) { wbc_account_cgroup_owner(control, &folio->page, folio_size(folio)); }
#endif
