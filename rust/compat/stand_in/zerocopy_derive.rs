// SPDX-License-Identifier: GPL-2.0

//! Stands in for `zerocopy_derive`, for structures with named fields and no parameters.

use proc_macro::{Delimiter, TokenStream, TokenTree};

/// The name of a structure, and the types of its fields.
fn parse(item: TokenStream) -> (String, Vec<String>) {
    let mut tokens = item.into_iter().skip_while(|it| it.to_string() != "struct");
    let (name, fields) = match (tokens.nth(1), tokens.next()) {
        (Some(name), Some(TokenTree::Group(fields))) if fields.delimiter() == Delimiter::Brace => {
            (name, fields.stream().into_iter().collect::<Vec<_>>())
        }
        _ => panic!("the stand-in derives only for a struct with named fields and no parameters"),
    };
    let is = |token: &TokenTree, mark| matches!(token, TokenTree::Punct(it) if *it == mark);
    let type_of = |field: &[TokenTree]| {
        let colon = field.iter().position(|it| is(it, ':'));
        let tokens = &field[colon.expect("a field's type has a comma in it") + 1..];
        TokenStream::from_iter(tokens.iter().cloned()).to_string()
    };
    let fields = fields.split(|it| is(it, ',')).filter(|it| !it.is_empty());
    (name.to_string(), fields.map(type_of).collect())
}

/// Implements `marker`, if every field does.
fn implement(marker: &str, name: &str, fields: &[String]) -> TokenStream {
    let bound = |field| format!("{field}: ::zerocopy::{marker}");
    let bounds = fields.iter().map(bound).collect::<Vec<_>>().join(",");
    tokens(&format!(
        "unsafe impl ::zerocopy::{marker} for {name} where {bounds} {{}}"
    ))
}

fn tokens(code: &str) -> TokenStream {
    code.parse().expect("the code is well-formed")
}

/// Derives `FromBytes`.
#[proc_macro_derive(FromBytes)]
pub fn from_bytes(item: TokenStream) -> TokenStream {
    let (name, fields) = parse(item);
    implement("FromBytes", &name, &fields)
}

/// Derives `Immutable`.
#[proc_macro_derive(Immutable)]
pub fn immutable(item: TokenStream) -> TokenStream {
    let (name, fields) = parse(item);
    implement("Immutable", &name, &fields)
}

/// Derives `IntoBytes`, and fails the build if the structure has padding.
#[proc_macro_derive(IntoBytes)]
pub fn into_bytes(item: TokenStream) -> TokenStream {
    let (name, fields) = parse(item);
    let size = |name: &String| format!("::core::mem::size_of::<{name}>()");
    let (whole, parts) = (size(&name), fields.iter().map(size).collect::<Vec<_>>());
    let mut code = implement("IntoBytes", &name, &fields);
    code.extend(tokens(&format!(
        "const _: () = assert!({whole} == {}, \"{name} has padding\");",
        parts.join("+")
    )));
    code
}
