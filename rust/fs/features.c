// SPDX-License-Identifier: GPL-2.0
/*
 * The helpers for the frameworks that a kernel may lack. Most have stubs then,
 * which refuse. ../helpers.c includes this.
 */

/* Inodes with room for their frameworks */
static void init_inode_once(void *inode) { inode_init_once(inode); }
struct kmem_cache *fs_helper_create_inode_cache(const char *name, unsigned int size) { return kmem_cache_create(name, size, 0, SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT, init_inode_once); }
void fs_helper_destroy_inode_cache(struct kmem_cache *cache) { rcu_barrier(); kmem_cache_destroy(cache); }
struct inode *fs_helper_alloc_cached_inode(struct super_block *sb, struct kmem_cache *cache) { return alloc_inode_sb(sb, cache, GFP_KERNEL); }
void fs_helper_free_cached_inode(struct kmem_cache *cache, struct inode *inode) { fscrypt_free_inode(inode); kmem_cache_free(cache, inode); }
int fs_helper_should_drop_inode(struct inode *inode) { return !inode->i_nlink || inode_unhashed(inode) || fscrypt_drop_inode(inode); }

/* Encryption */
CONSTANT(size_t, FSCRYPT_SET_CONTEXT_MAX_SIZE);
CONSTANT(unsigned int, FS_IOC_SET_ENCRYPTION_POLICY);
CONSTANT(unsigned int, FS_IOC_GET_ENCRYPTION_POLICY);
CONSTANT(unsigned int, FS_IOC_GET_ENCRYPTION_POLICY_EX);
CONSTANT(unsigned int, FS_IOC_GET_ENCRYPTION_NONCE);
CONSTANT(unsigned int, FS_IOC_ADD_ENCRYPTION_KEY);
CONSTANT(unsigned int, FS_IOC_REMOVE_ENCRYPTION_KEY);
CONSTANT(unsigned int, FS_IOC_REMOVE_ENCRYPTION_KEY_ALL_USERS);
CONSTANT(unsigned int, FS_IOC_GET_ENCRYPTION_KEY_STATUS);
int fs_helper_fscrypt_ioctl_set_policy(struct file *file, unsigned long argument) { return fscrypt_ioctl_set_policy(file, (void __user *)argument); }
int fs_helper_fscrypt_ioctl_get_policy(struct file *file, unsigned long argument) { return fscrypt_ioctl_get_policy(file, (void __user *)argument); }
int fs_helper_fscrypt_ioctl_get_policy_ex(struct file *file, unsigned long argument) { return fscrypt_ioctl_get_policy_ex(file, (void __user *)argument); }
int fs_helper_fscrypt_ioctl_get_nonce(struct file *file, unsigned long argument) { return fscrypt_ioctl_get_nonce(file, (void __user *)argument); }
int fs_helper_fscrypt_ioctl_add_key(struct file *file, unsigned long argument) { return fscrypt_ioctl_add_key(file, (void __user *)argument); }
int fs_helper_fscrypt_ioctl_remove_key(struct file *file, unsigned long argument) { return fscrypt_ioctl_remove_key(file, (void __user *)argument); }
int fs_helper_fscrypt_ioctl_remove_key_all_users(struct file *file, unsigned long argument) { return fscrypt_ioctl_remove_key_all_users(file, (void __user *)argument); }
int fs_helper_fscrypt_ioctl_get_key_status(struct file *file, unsigned long argument) { return fscrypt_ioctl_get_key_status(file, (void __user *)argument); }
bool fs_helper_is_encrypted(const struct inode *inode) { return IS_ENCRYPTED(inode); }
bool fs_helper_fscrypt_has_encryption_key(const struct inode *inode) { return fscrypt_has_encryption_key(inode); }
void fs_helper_fscrypt_put_encryption_info(struct inode *inode) { fscrypt_put_encryption_info(inode); }
int fs_helper_fscrypt_decrypt_unit(const struct inode *inode, void *unit, unsigned int length, u64 number) { return fscrypt_decrypt_block_inplace(inode, virt_to_page(unit), length, offset_in_page(unit), number); }
int fs_helper_fscrypt_prepare_new_inode(struct inode *directory, struct inode *inode, bool *is_encrypted) { return fscrypt_prepare_new_inode(directory, inode, is_encrypted); }
int fs_helper_fscrypt_file_open(struct inode *inode, struct file *file) { return fscrypt_file_open(inode, file); }
int fs_helper_fscrypt_has_permitted_context(struct inode *parent, struct inode *child) { return fscrypt_has_permitted_context(parent, child); }
bool fs_helper_fscrypt_is_nokey_name(const struct dentry *dentry) { return fscrypt_is_nokey_name(dentry); }
void fs_helper_fscrypt_prepare_dentry(struct dentry *dentry, bool is_nokey_name) { fscrypt_prepare_dentry(dentry, is_nokey_name); }
int fs_helper_fscrypt_setup_filename(struct inode *directory, const struct qstr *name, int is_lookup, struct fscrypt_name *out) { return fscrypt_setup_filename(directory, name, is_lookup, out); }
void fs_helper_fscrypt_free_filename(struct fscrypt_name *name) { fscrypt_free_filename(name); }
bool fs_helper_fscrypt_match_name(const struct fscrypt_name *name, const u8 *stored, u32 length) { return fscrypt_match_name(name, stored, length); }
int fs_helper_fscrypt_fname_disk_to_usr(const struct inode *directory, u32 high, u32 low, const struct fscrypt_str *stored, struct fscrypt_str *shown) { return fscrypt_fname_disk_to_usr(directory, high, low, stored, shown); }
int fs_helper_fscrypt_prepare_readdir(struct inode *directory) { return fscrypt_prepare_readdir(directory); }
int fs_helper_fscrypt_prepare_link(struct dentry *old, struct inode *directory, struct dentry *new) { return fscrypt_prepare_link(old, directory, new); }
int fs_helper_fscrypt_prepare_rename(struct inode *from, struct dentry *old, struct inode *to, struct dentry *new, unsigned int flags) { return fscrypt_prepare_rename(from, old, to, new, flags); }
int fs_helper_fscrypt_prepare_setattr(struct dentry *dentry, struct iattr *request) { return fscrypt_prepare_setattr(dentry, request); }
int fs_helper_fscrypt_prepare_symlink(struct inode *directory, const char *target, unsigned int length, unsigned int most, struct fscrypt_str *stored) { return fscrypt_prepare_symlink(directory, target, length, most, stored); }
int fs_helper_fscrypt_encrypt_symlink(struct inode *inode, const char *target, unsigned int length, struct fscrypt_str *stored) { return fscrypt_encrypt_symlink(inode, target, length, stored); }
const char *fs_helper_fscrypt_get_symlink(struct inode *inode, const void *stored, unsigned int length, struct delayed_call *done) { return fscrypt_get_symlink(inode, stored, length, done); }
int fs_helper_fscrypt_symlink_getattr(const struct path *path, struct kstat *out) { return fscrypt_symlink_getattr(path, out); }
#ifdef CONFIG_FS_ENCRYPTION
int fs_helper_fscrypt_context_for_new_inode(void *context, struct inode *inode) { return fscrypt_context_for_new_inode(context, inode); }
#else
int fs_helper_fscrypt_context_for_new_inode(void *context, struct inode *inode) { return -EOPNOTSUPP; }
#endif

/* fs-verity */
CONSTANT(unsigned int, FS_IOC_ENABLE_VERITY);
CONSTANT(unsigned int, FS_IOC_MEASURE_VERITY);
CONSTANT(unsigned int, FS_IOC_READ_VERITY_METADATA);
int fs_helper_fsverity_ioctl_enable(struct file *file, unsigned long argument) { return fsverity_ioctl_enable(file, (void __user *)argument); }
int fs_helper_fsverity_ioctl_measure(struct file *file, unsigned long argument) { return fsverity_ioctl_measure(file, (void __user *)argument); }
int fs_helper_fsverity_ioctl_read_metadata(struct file *file, unsigned long argument) { return fsverity_ioctl_read_metadata(file, (void __user *)argument); }
bool fs_helper_is_verity(const struct inode *inode) { return IS_VERITY(inode); }
int fs_helper_fsverity_file_open(struct inode *inode, struct file *file) { return fsverity_file_open(inode, file); }
struct page *fs_helper_read_mapping_page(struct address_space *mapping, pgoff_t index) { return read_mapping_page(mapping, index, NULL); }

/* Case folding */
bool fs_helper_is_casefolded(const struct inode *inode) { return IS_CASEFOLDED(inode); }
bool fs_helper_sb_has_encoding(const struct super_block *sb) { return sb_has_encoding(sb); }
#if IS_ENABLED(CONFIG_UNICODE)
void *fs_helper_load_unicode(void) { return utf8_load(UNICODE_AGE(12, 1, 0)); }
void fs_helper_unload_unicode(void *tables) { utf8_unload(tables); }
int fs_helper_fold_case(const void *tables, const u8 *name, unsigned int length, u8 *out, size_t room) { struct qstr text = QSTR_INIT(name, length); return utf8_casefold(tables, &text, out, room); }
void fs_helper_sb_set_encoding(struct super_block *sb, void *tables, bool is_strict) { sb->s_encoding = tables; sb->s_encoding_flags = is_strict ? SB_ENC_STRICT_MODE_FL : 0; }
#else
void *fs_helper_load_unicode(void) { return ERR_PTR(-EOPNOTSUPP); }
void fs_helper_unload_unicode(void *tables) { }
int fs_helper_fold_case(const void *tables, const u8 *name, unsigned int length, u8 *out, size_t room) { return -EOPNOTSUPP; }
void fs_helper_sb_set_encoding(struct super_block *sb, void *tables, bool is_strict) { }
#endif

/* Quotas. No mount has a user namespace of its own, so the kernel's numbers are the stored ones. */
u32 fs_helper_quota_id(struct kqid owner) { return __kuid_val(owner.uid); }
void fs_helper_set_quota_id(struct kqid *owner, u32 id) { owner->uid = KUIDT_INIT(id); }
bool fs_helper_changes_owner(struct mnt_idmap *idmap, const struct iattr *request, const struct inode *inode) { return i_uid_needs_update(idmap, request, inode) || i_gid_needs_update(idmap, request, inode); }
bool fs_helper_fileattr_has_more_than_project(const struct file_kattr *request) { struct file_kattr rest = *request; rest.fsx_projid = 0; return fileattr_has_fsx(&rest); }

/* Q_GETFMT reads this and calls no method. It is how the quota tools learn that no files are needed. */
void fs_helper_announce_quotas(struct super_block *sb)
{
	static struct quota_format_type format = { .qf_fmt_id = QFMT_VFS_V1 };
	unsigned int flags = DQUOT_QUOTA_SYS_FILE;

	for (int type = 0; type < MAXQUOTAS; type++) {
		WRITE_ONCE(sb->s_dquot.info[type].dqi_format, &format);
		flags |= dquot_state_flag(DQUOT_USAGE_ENABLED, type);
	}
	smp_store_release(&sb->s_dquot.flags, flags);
}

/* Swap */
#ifdef CONFIG_SWAP
unsigned long fs_helper_swap_pages(const void *area) { return ((const struct swap_info_struct *)area)->max; }
int fs_helper_add_swap_pages(void *area, unsigned long first, unsigned long count, sector_t place) { return add_swap_extent(area, first, count, place); }
#else
unsigned long fs_helper_swap_pages(const void *area) { return 0; }
int fs_helper_add_swap_pages(void *area, unsigned long first, unsigned long count, sector_t place) { return -EINVAL; }
#endif
