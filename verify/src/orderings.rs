//! Finds the orderings and fences of a source file, and puts each behind a run-time switch.
//!
//! It reads tokens and not syntax, so that it also sees into macros.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use anyhow::{Result, anyhow};
use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// One ordering weakened by one step, or one fence removed.
#[derive(Debug)]
pub struct Mutant {
    /// Names it within its file, whatever its line: `push: word.swap AcqRel to Release`.
    pub key: String,
    /// Names it to the switch.
    pub id: u64,
    pub line: usize,
    /// The ordering's path, or the whole call of the fence. `None` in a constant, where no switch
    /// can stand.
    bytes: Option<Range<usize>>,
    /// `None` removes a fence.
    weak: Option<&'static str>,
}

/// The mutants of the file at `path`, in the order of the text.
pub fn find(path: &str, source: &str) -> Result<Vec<Mutant>> {
    let tokens: TokenStream = source.parse().map_err(|error| anyhow!("{path}: {error}"))?;
    let mut scan = Scan {
        path,
        found: Vec::new(),
        uses: HashMap::new(),
    };
    scan.walk(tokens, None, "");
    Ok(scan.found)
}

/// `source` with a switch for each of its `mutants`. Line numbers stay as they were.
pub fn instrument(source: &str, mutants: &[Mutant]) -> String {
    let (mut out, mut copied) = (String::new(), 0);
    for site in mutants.chunk_by(|a, b| a.bytes == b.bytes) {
        let Some(bytes) = site[0].bytes.clone() else {
            continue;
        };
        let wrap = |code, Mutant { id, weak, .. }: &Mutant| match weak {
            Some(weak) => {
                format!("::xsync::switch::pick({id}, ::xsync::atomic::Ordering::{weak}, {code})")
            }
            None => format!("if !::xsync::switch::on({id}) {{ {code} }}"),
        };
        out += &source[copied..bytes.start];
        copied = bytes.end;
        out += &site.iter().fold(source[bytes].to_owned(), wrap);
    }
    out + &source[copied..]
}

struct Scan<'a> {
    path: &'a str,
    found: Vec<Mutant>,
    /// How often each key has been given out.
    uses: HashMap<String, usize>,
}

impl Scan<'_> {
    /// Scans one group, which lies in `function` and holds the arguments of `call`.
    fn walk(&mut self, tokens: TokenStream, function: Option<&str>, call: &str) {
        let tokens: Vec<_> = tokens.into_iter().collect();
        let mut declared = None;
        let mut at = 0;
        while at < tokens.len() {
            let name = word(&tokens, at);
            match &tokens[at] {
                _ if name == "use" || name == "enum" || is_test_attribute(&tokens[at]) => {
                    at = end_of_item(&tokens, at);
                }
                _ if name == "fn" && !word(&tokens, at + 1).is_empty() => {
                    declared = Some(word(&tokens, at + 1));
                }
                _ if name == "fence" && declared.is_none() && is_call(&tokens, at) => {
                    let start = path_start(&tokens, at);
                    at += 1;
                    let what = format!("fence{} removed", tokens[at]).replace("Ordering :: ", "");
                    self.add(function, &what, &tokens[start..=at], None);
                }
                TokenTree::Ident(_) if is_ordering(&tokens, at) => {
                    let last = tokens[at + 1..].iter().all(|token| is_punct(token, ','));
                    for &weak in weaker(&name, call, last) {
                        let what = format!("{call} {name} to {weak}");
                        let path = &tokens[path_start(&tokens, at)..=at];
                        self.add(function, what.trim_start(), path, Some(weak));
                    }
                }
                TokenTree::Group(group) => match group.delimiter() {
                    Delimiter::Brace => {
                        self.walk(
                            group.stream(),
                            declared.take().as_deref().or(function),
                            call,
                        );
                    }
                    _ => self.walk(group.stream(), function, &callee(&tokens[..at])),
                },
                token if is_punct(token, ';') => declared = None,
                _ => {}
            }
            at += 1;
        }
    }

    fn add(
        &mut self,
        function: Option<&str>,
        what: &str,
        code: &[TokenTree],
        weak: Option<&'static str>,
    ) {
        let mut key = format!("{}: {what}", function.unwrap_or("constant"));
        let uses = self.uses.entry(key.clone()).or_default();
        *uses += 1;
        if *uses > 1 {
            key = format!("{key} #{uses}");
        }
        let mut hasher = DefaultHasher::new();
        (self.path, &key).hash(&mut hasher);
        let (first, last) = (code[0].span(), code[code.len() - 1].span());
        let bytes = function.map(|_| first.byte_range().start..last.byte_range().end);
        self.found.push(Mutant {
            key,
            id: hasher.finish(),
            line: first.start().line,
            bytes,
            weak,
        });
    }
}

/// The orderings one step below `ordering` that `call` accepts, as its `last` argument or another.
fn weaker(ordering: &str, call: &str, last: bool) -> &'static [&'static str] {
    let method = call.rsplit('.').next().unwrap_or_default();
    let has_failure = method.starts_with("compare_exchange") || method.ends_with("update");
    match ordering {
        "AcqRel" => &["Acquire", "Release"],
        "SeqCst" if method == "store" => &["Release"],
        "SeqCst" if method == "load" || (has_failure && last) || method.ends_with("update") => {
            &["Acquire"]
        }
        "SeqCst" => &["AcqRel"],
        _ => &["Relaxed"],
    }
}

/// The identifier at `at`, or nothing.
fn word(tokens: &[TokenTree], at: usize) -> String {
    match tokens.get(at) {
        Some(TokenTree::Ident(ident)) => ident.to_string(),
        _ => String::new(),
    }
}

fn is_punct(token: &TokenTree, which: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == which)
}

fn is_group(token: &TokenTree, which: Delimiter) -> bool {
    matches!(token, TokenTree::Group(group) if group.delimiter() == which)
}

/// Whether the identifier at `at` is a function, not a method, being called.
fn is_call(tokens: &[TokenTree], at: usize) -> bool {
    tokens
        .get(at + 1)
        .is_some_and(|next| is_group(next, Delimiter::Parenthesis))
        && (at == 0 || !is_punct(&tokens[at - 1], '.'))
}

/// Whether the identifier at `at` is a strong ordering used as a value.
fn is_ordering(tokens: &[TokenTree], at: usize) -> bool {
    ["Acquire", "Release", "AcqRel", "SeqCst"].contains(&&*word(tokens, at))
        && (path_start(tokens, at) == at || word(tokens, at - 3) == "Ordering")
        && tokens
            .get(at + 1)
            .is_none_or(|next| is_punct(next, ',') || is_punct(next, ';'))
}

fn is_test_attribute(token: &TokenTree) -> bool {
    is_group(token, Delimiter::Bracket) && {
        let text = token.to_string().replace(' ', "");
        text == "[cfg(test)]" || text.starts_with("[cfg(all(test,")
    }
}

/// Where the path `a::b::c` that ends at `at` starts.
fn path_start(tokens: &[TokenTree], mut at: usize) -> usize {
    while at >= 3
        && tokens[at - 2..at].iter().all(|token| is_punct(token, ':'))
        && !word(tokens, at - 3).is_empty()
    {
        at -= 3;
    }
    at
}

fn end_of_item(tokens: &[TokenTree], at: usize) -> usize {
    let ends = |token: &TokenTree| is_punct(token, ';') || is_group(token, Delimiter::Brace);
    tokens[at..]
        .iter()
        .position(ends)
        .map_or(tokens.len(), |length| at + length)
}

/// `field.method`, or `function`, for the call whose arguments follow `before`.
fn callee(before: &[TokenTree]) -> String {
    let method = word(before, before.len().wrapping_sub(1));
    match before {
        [receiver @ .., dot, _] if is_punct(dot, '.') => {
            let field = receiver
                .iter()
                .rfind(|token| matches!(token, TokenTree::Ident(_)));
            field.map_or(method.clone(), |field| format!("{field}.{method}"))
        }
        _ => method,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(source: &str) -> Vec<String> {
        find("a.rs", source)
            .unwrap()
            .into_iter()
            .map(|mutant| mutant.key)
            .collect()
    }

    #[test]
    fn each_strong_ordering_is_weakened_by_one_step() {
        let source = "impl A { fn f(&self) {
            self.a[0].swap(1, Ordering::AcqRel);
            assert!(self.b.load(SeqCst) && self.b.load(Relaxed));
            self.c.compare_exchange(0, 1, SeqCst, SeqCst);
            if x { self.d.store(1, Release); self.d.store(2, Release) }
            atomic::fence(Ordering::SeqCst);
        } }";
        let expected = [
            "f: a.swap AcqRel to Acquire",
            "f: a.swap AcqRel to Release",
            "f: b.load SeqCst to Acquire",
            "f: c.compare_exchange SeqCst to AcqRel",
            "f: c.compare_exchange SeqCst to Acquire",
            "f: d.store Release to Relaxed",
            "f: d.store Release to Relaxed #2",
            "f: fence(SeqCst) removed",
        ];
        assert_eq!(keys(source), expected);
    }

    #[test]
    fn imports_comments_tests_and_other_enums_are_left_alone() {
        let source = r#"use a::Ordering::{Acquire, Release};
            enum Step { Release, Hold }
            /// Acquire
            fn fence(_: u8) { g(Step::Release, "Acquire"); /* SeqCst */ match o { Acquire => () } }
            #[cfg(test)] mod tests { fn t() { a.load(Acquire); } }"#;
        assert!(keys(source).is_empty());
    }

    #[test]
    fn switches_replace_exactly_the_ordering_or_the_fence() {
        let source = "const O: Ordering = Acquire; /* é */ fn f() { a.load(b::Ordering::Acquire); c::fence(Release); }";
        let mutants = find("a.rs", source).unwrap();
        let expected = format!(
            "const O: Ordering = Acquire; /* é */ fn f() {{ a.load(::xsync::switch::pick({}, \
             ::xsync::atomic::Ordering::Relaxed, b::Ordering::Acquire)); \
             if !::xsync::switch::on({}) {{ c::fence(Release) }}; }}",
            mutants[1].id, mutants[2].id
        );
        assert_eq!(instrument(source, &mutants), expected);
    }
}
