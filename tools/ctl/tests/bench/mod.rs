// SPDX-License-Identifier: GPL-2.0

//! A folder in which tests make images and run `ssdfsctl`.

#![allow(dead_code, reason = "each test uses a part")]

use ssdfs_common::mkfs::{format_from, Request};
use ssdfs_core::format::anchor::Identity;
use ssdfs_core::format::inode::Timestamp;
use ssdfs_core::Options;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;

pub fn noise(len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(len).fill(&mut bytes);
    bytes
}

pub struct Bench(TempDir);

impl Bench {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn open(&self, name: &str) -> File {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        options.open(self.path(name)).unwrap()
    }

    /// Makes the image `name` of the folder `tree`, with that for its label.
    pub fn format(&self, name: &str, tree: &str, size: u64) {
        let request = Request {
            size: Some(size),
            erase_size: None,
            identity: Identity::new([tree.as_bytes()[0]; 16], tree.as_bytes()).unwrap(),
            now: Timestamp::default(),
            force: true,
            discard: true,
            options: Options::default(),
        };
        let volume = format_from(&self.path(name), &request, &self.path(tree), None);
        volume.unwrap().close().unwrap();
    }

    /// Runs a command, with no folder `out`. It has to end with `status`, and to say `words`.
    pub fn expect(&self, arguments: &str, status: i32, words: &str) -> String {
        let _ = fs::remove_dir_all(self.path("out"));
        let mut command = Command::new(env!("CARGO_BIN_EXE_ssdfsctl"));
        let output = command
            .current_dir(&self.0)
            .args(arguments.split(' '))
            .output()
            .unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        let is_right = output.status.code() == Some(status) && printed.contains(words);
        assert!(is_right, "{arguments}: {}: {printed}", output.status);
        printed
    }

    pub fn run(&self, arguments: &str) -> String {
        self.expect(arguments, 0, "")
    }
}
