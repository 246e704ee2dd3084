//! Checks that imports point one way, by reading the source text.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A top-level module may import only from the layers before its own.
const LAYERS: &[&[&str]] = &[
    &["clock", "snapshot"],
    &["wire"],
    &["metrics", "config", "logbook"],
    &["cache"],
    &["cluster"],
    &["engine"],
    &["link"],
    &["upstream"],
    &["frontend"],
    &["observe", "simulate", "net"],
    &["admin"],
    &["daemon"],
    &["cli"],
];

/// A path from the root of the crate, such as `["daemon", "driver"]`.
type ModulePath = Vec<String>;
/// The text of each module that has a file of its own.
type Sources = BTreeMap<ModulePath, String>;
/// For each module, those that it imports.
type Graph = BTreeMap<ModulePath, BTreeSet<ModulePath>>;

#[test]
fn top_level_modules_import_only_from_lower_layers() {
    let faults = layer_faults(&imports(&library()));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn the_parts_of_the_daemon_do_not_import_each_other_in_a_circle() {
    let graph = imports(&library());
    assert!(!graph[&module("daemon")].is_empty(), "the daemon's imports were not found");
    if let Some(circle) = find_circle(&graph, "daemon") {
        panic!("these import each other in a circle: {circle}");
    }
}

#[test]
fn an_import_against_the_layers_is_found_however_it_is_written() {
    for text in [
        "use crate::engine::Engine;",
        "use crate::{wire::Micros, engine::{self, Engine}};",
        "use super::super::engine as planner;",
        "fn new() { let quote = '\"'; crate::engine::Engine::new(); }",
        "mod tests { use super::super::super::engine::*; }",
    ] {
        let graph = imports(&sources(&[("cache::ram", text), ("engine", ""), ("wire", "")]));
        assert_eq!(layer_faults(&graph), ["cache::ram imports engine"], "{text}");
    }
}

#[test]
fn comments_and_strings_import_nothing() {
    let text = r##"
        /// See [`crate::engine`].
        /* crate::engine */
        const NAMES: [&'static str; 2] = ["\" crate::engine", r#"" crate::engine"#];
    "##;
    assert!(layer_faults(&imports(&sources(&[("cache", text), ("engine", "")]))).is_empty());
}

#[test]
fn a_new_top_level_module_needs_a_layer() {
    assert_eq!(layer_faults(&imports(&sources(&[("extra", "")]))), ["extra is not in LAYERS"]);
}

#[test]
fn a_circle_is_found_between_files_between_folders_and_through_a_parent() {
    let circle = |files| find_circle(&imports(&sources(files)), "top");
    let between_files = [("top::a", "use super::b::B;"), ("top::b", "use crate::top::a::A;")];
    assert_eq!(circle(&between_files).as_deref(), Some("top::a -> top::b -> top::a"));

    let between_folders = [
        ("top::a::one", "use crate::top::b::one::B;"),
        ("top::a::two", ""),
        ("top::b::one", ""),
        ("top::b::two", "use crate::top::a::two::A;"),
    ];
    assert_eq!(circle(&between_folders).as_deref(), Some("top::a -> top::b -> top::a"));

    let through_parent = [("top", "mod a; fn run() { a::run() }"), ("top::a", "use super::Hub;")];
    assert_eq!(circle(&through_parent).as_deref(), Some("top -> top::a -> top"));

    let one_way = [("top", "use self::a::A;"), ("top::a", "mod tests { use super::*; }")];
    assert_eq!(circle(&one_way), None);
}

fn module(path: &str) -> ModulePath {
    path.split("::").map(String::from).collect()
}

fn sources(files: &[(&str, &str)]) -> Sources {
    files.iter().map(|&(path, text)| (module(path), text.into())).collect()
}

fn library() -> Sources {
    let mut sources = Sources::new();
    read_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut sources);
    sources.remove(&module("lib"));
    sources.remove(&module("main"));
    sources
}

fn read_folder(folder: &Path, parent: &[String], sources: &mut Sources) {
    for entry in fs::read_dir(folder).expect("the source folder is readable") {
        let path = entry.expect("the source folder is readable").path();
        let mut module = parent.to_vec();
        if let Some(name) = path.file_stem()
            && name != "mod"
        {
            module.push(name.to_string_lossy().into());
        }
        if path.is_dir() {
            read_folder(&path, &module, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sources.insert(module, fs::read_to_string(&path).expect("source files are UTF-8"));
        }
    }
}

fn layer_faults(graph: &Graph) -> Vec<String> {
    let layer = |top: &str| LAYERS.iter().position(|layer| layer.contains(&top));
    let mut faults = Vec::new();
    for (from, targets) in graph {
        let Some(own_layer) = layer(&from[0]) else {
            faults.push(format!("{} is not in LAYERS", from.join("::")));
            continue;
        };
        for to in targets {
            if to[0] != from[0] && layer(&to[0]) >= Some(own_layer) {
                faults.push(format!("{} imports {}", from.join("::"), to.join("::")));
            }
        }
    }
    faults
}

/// Looks for a circle within a top-level module. An import from one folder into another counts as
/// one between the folders, so that these cannot form a circle either.
fn find_circle(graph: &Graph, top: &str) -> Option<String> {
    let mut between_parts = Graph::new();
    for (from, targets) in graph {
        for to in targets.iter().filter(|to| from[0] == top && to[0] == top) {
            let shared = from.iter().zip(to).take_while(|(one, other)| one == other).count();
            let part = |path: &ModulePath| path[..path.len().min(shared + 1)].to_vec();
            between_parts.entry(part(from)).or_default().insert(part(to));
        }
    }
    let mut cleared = BTreeSet::new();
    between_parts.keys().find_map(|start| walk(&between_parts, &mut vec![start], &mut cleared))
}

/// Extends `trail` depth first. No circle can be reached from the modules in `cleared`.
fn walk<'a>(
    graph: &'a Graph,
    trail: &mut Vec<&'a ModulePath>,
    cleared: &mut BTreeSet<&'a ModulePath>,
) -> Option<String> {
    let last = *trail.last()?;
    for next in graph.get(last).into_iter().flatten() {
        if let Some(start) = trail.iter().position(|&earlier| earlier == next) {
            let names: Vec<_> = trail[start..].iter().map(|path| path.join("::")).collect();
            return Some(format!("{} -> {}", names.join(" -> "), names[0]));
        }
        if !cleared.contains(next) {
            trail.push(next);
            if let Some(circle) = walk(graph, trail, cleared) {
                return Some(circle);
            }
            trail.pop();
        }
    }
    cleared.insert(last);
    None
}

fn imports(sources: &Sources) -> Graph {
    let mut graph = Graph::new();
    for (file, text) in sources {
        let targets = graph.entry(file.clone()).or_default();
        for (scope, path) in paths(file, &tokens(text)) {
            if let Some(target) = resolve(sources, scope, &path)
                && target != *file
            {
                targets.insert(target);
            }
        }
    }
    graph
}

/// Finds the file that a path leads to, when it is written in the module `scope`.
fn resolve(sources: &Sources, scope: ModulePath, path: &[&str]) -> Option<ModulePath> {
    let mut target = scope;
    for &segment in path {
        match segment {
            "crate" => target.clear(),
            "super" => {
                target.pop();
            }
            "self" => {}
            name => target.push(name.into()),
        }
    }
    while !sources.contains_key(&target) {
        target.pop()?;
    }
    Some(target)
}

/// Lists every path of two segments or more, with the module that it is written in.
fn paths<'a>(file: &ModulePath, mut tokens: &[&'a str]) -> Vec<(ModulePath, Vec<&'a str>)> {
    let mut found = Vec::new();
    // Each open brace has an entry, which for an inline module is its name.
    let mut braces: Vec<Option<&str>> = Vec::new();
    loop {
        tokens = match tokens {
            [] => return found,
            ["mod", name, "{", rest @ ..] => {
                braces.push(Some(name));
                rest
            }
            ["{", rest @ ..] => {
                braces.push(None);
                rest
            }
            ["}", rest @ ..] => {
                braces.pop();
                rest
            }
            // Visibility such as `pub(in crate::daemon)` imports nothing.
            ["pub", "(", "in", rest @ ..] => {
                &rest[rest.iter().take_while(|&&token| token != ")").count()..]
            }
            [first, "::", ..] if is_word(first) => {
                let mut scope = file.clone();
                scope.extend(braces.iter().flatten().map(|name| name.to_string()));
                let mut tree = Vec::new();
                let rest = expand(tokens, Vec::new(), &mut tree);
                found.extend(tree.into_iter().map(|path| (scope.clone(), path)));
                rest
            }
            [_, rest @ ..] => rest,
        };
    }
}

/// Reads a path or a tree such as `a::{b, c::d}` into `found`, and returns the tokens after it.
fn expand<'t, 'a>(
    tokens: &'t [&'a str],
    mut prefix: Vec<&'a str>,
    found: &mut Vec<Vec<&'a str>>,
) -> &'t [&'a str] {
    match tokens {
        ["{", rest @ ..] => {
            let mut rest = rest;
            loop {
                rest = match rest {
                    [] => return rest,
                    ["}", after @ ..] => return after,
                    [",", after @ ..] | ["as", _, after @ ..] => after,
                    _ => expand(rest, prefix.clone(), found),
                };
            }
        }
        [segment, "::", rest @ ..] => {
            prefix.push(segment);
            expand(rest, prefix, found)
        }
        [segment, rest @ ..] => {
            prefix.push(segment);
            found.push(prefix);
            rest
        }
        [] => tokens,
    }
}

fn is_word_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

fn is_word(token: &str) -> bool {
    token.starts_with(is_word_character)
}

/// Splits Rust source into words, `::` and single marks. Comments and literals are left out.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        if let Some(rest) = skip_comment(text).or_else(|| skip_literal(text)) {
            text = rest;
            continue;
        }
        let length = if is_word_character(first) {
            text.find(|character| !is_word_character(character)).unwrap_or(text.len())
        } else if text.starts_with("::") {
            2
        } else {
            first.len_utf8()
        };
        if !first.is_whitespace() {
            tokens.push(&text[..length]);
        }
        text = &text[length..];
    }
    tokens
}

fn skip_comment(text: &str) -> Option<&str> {
    let end = match text.get(..2)? {
        "//" => "\n",
        "/*" => "*/",
        _ => return None,
    };
    Some(text.split_once(end).map_or("", |(_, rest)| rest))
}

/// Skips a string, a raw string or a character. A lifetime is none of these.
fn skip_literal(text: &str) -> Option<&str> {
    if let Some(raw) = text.strip_prefix("br").or(text.strip_prefix('r')) {
        let body = raw.trim_start_matches('#');
        let end = format!("\"{}", &raw[..raw.len() - body.len()]);
        return Some(body.strip_prefix('"')?.split_once(&end)?.1);
    }
    let mut characters = text.chars();
    let quote = characters.next()?;
    let ahead = characters.as_str();
    let is_character =
        quote == '\'' && (ahead.starts_with('\\') || ahead.chars().nth(1) == Some('\''));
    if quote != '"' && !is_character {
        return None;
    }
    loop {
        match characters.next()? {
            '\\' => {
                characters.next();
            }
            character if character == quote => return Some(characters.as_str()),
            _ => {}
        }
    }
}
