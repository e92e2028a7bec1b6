// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, which include ACLs and security labels.

use super::inode::sync_if_asked;
use super::space::with_space;
use super::{Inode, Ssdfs};
use crate::engine::Error as EngineError;
use crate::engine::{self, Attributes};
use crate::linux::fs::{XattrList, XattrMode, XattrOperations};
use kernel::prelude::*;

impl XattrOperations for Ssdfs {
    fn get_xattr(inode: &Inode, name: &[u8]) -> Result<Option<KVVec<u8>>> {
        let mount = inode.mount();
        match mount.reader()?.xattr(mount.view(), inode.ino(), name) {
            Err(EngineError::NoAttribute) => Ok(None),
            found => Ok(Some(found?.0)),
        }
    }

    fn set_xattr(inode: &Inode, name: &[u8], value: Option<&[u8]>, mode: XattrMode) -> Result {
        let mode = match mode {
            XattrMode::Any => engine::XattrMode::Any,
            XattrMode::Create => engine::XattrMode::Create,
            XattrMode::Replace => engine::XattrMode::Replace,
        };
        let changed = Attributes {
            ctime: Some(inode.now().into()),
            ..Attributes::default()
        };
        with_space(inode.super_block(), |engine| {
            engine.set_xattr(inode.ino(), name, value, mode, &changed)
        })?;
        inode.mark_changed();
        sync_if_asked(&[inode]);
        Ok(())
    }

    fn list_xattrs(inode: &Inode, list: &mut XattrList<'_>) -> Result {
        let mount = inode.mount();
        let names = mount.reader()?.list_xattrs(mount.view(), inode.ino())?;
        let support = inode.super_block().xattr_support();
        names
            .split(|byte| *byte == 0)
            .filter(|name| !name.is_empty())
            .filter(|name| support.user || !name.starts_with(b"user."))
            .filter(|name| support.acls || !name.starts_with(b"system.posix_acl_"))
            .for_each(|name| list.push(name));
        Ok(())
    }
}
