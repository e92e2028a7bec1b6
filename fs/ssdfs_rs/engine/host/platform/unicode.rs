// SPDX-License-Identifier: GPL-2.0

//! Folding the case of names exactly as Linux does, whose tables are those of Unicode 12.1.

use super::Vec;
use crate::Result;
use caseless::Caseless;
use regex_syntax::hir::{Class, ClassUnicode, HirKind};
use std::iter;
use std::sync::LazyLock;
use unicode_normalization::UnicodeNormalization;

static KNOWN: LazyLock<ClassUnicode> = LazyLock::new(|| class(r"\p{Age=12.1}"));
/// Reserved characters are among them. Unicode 14 added the one that is left out.
static IGNORED: LazyLock<ClassUnicode> =
    LazyLock::new(|| class(r"[\p{Default_Ignorable_Code_Point}--\x{180F}]"));

fn class(pattern: &str) -> ClassUnicode {
    match regex_syntax::parse(pattern).map(|hir| hir.into_kind()) {
        Ok(HirKind::Class(Class::Unicode(class))) => class,
        other => unreachable!("{pattern} is no class of characters: {other:?}"),
    }
}

fn has(class: &ClassUnicode, character: char) -> bool {
    let ranges = class.ranges();
    let next = ranges.get(ranges.partition_point(|range| range.end() < character));
    next.is_some_and(|range| range.start() <= character)
}

/// `name` folded, decomposed, and without the characters that are ignored. One that is not UTF-8
/// stays as it is.
pub(crate) fn fold_case(name: &[u8]) -> Result<Vec<u8>> {
    let Ok(text) = std::str::from_utf8(name) else {
        return Vec::copy_of(name);
    };
    if text.is_ascii() {
        return Vec::copy_of(text.to_ascii_lowercase().as_bytes());
    }
    let (mut folded, mut marks) = (String::new(), String::new());
    for character in text.chars() {
        if has(&KNOWN, character) && !has(&IGNORED, character) {
            marks.extend(iter::once(character).default_case_fold());
            continue;
        }
        // Neither kind lets the marks around it change places.
        folded.extend(std::mem::take(&mut marks).nfd());
        folded.extend((!has(&IGNORED, character)).then_some(character));
    }
    folded.extend(marks.nfd());
    Vec::copy_of(folded.as_bytes())
}
