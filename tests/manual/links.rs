//! The manual's links lead somewhere, in the source and in the Debian package, and every page can be reached.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

pub(crate) fn root() -> PathBuf {
    fs::canonicalize(env!("CARGO_MANIFEST_DIR")).unwrap()
}

/// The files under `folder` with one of these endings, without what is hidden or built.
pub(crate) fn files(folder: &Path, endings: &[&str]) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        if name.starts_with('.') || name == "target" {
            continue;
        } else if entry.file_type().unwrap().is_dir() {
            found.extend(files(&path, endings));
        } else if endings.iter().any(|ending| name.ends_with(ending)) {
            found.push(path);
        }
    }
    found.sort();
    found
}

/// A page of Markdown, taken apart.
#[derive(Default)]
pub(crate) struct Page {
    /// The text outside all code.
    prose: String,
    /// What `#` can name.
    anchors: Vec<String>,
    /// The code within lines.
    pub(crate) spans: Vec<String>,
    /// Each block of code, fenced or indented, after its language.
    pub(crate) blocks: Vec<(String, String)>,
}

impl Page {
    pub(crate) fn read(path: &Path) -> Self {
        Self::parse(&fs::read_to_string(path).unwrap())
    }

    fn parse(text: &str) -> Self {
        let (mut page, mut outside) = (Self::default(), String::new());
        let (mut lines, mut seen) = (text.lines(), HashMap::new());
        while let Some(line) = lines.next() {
            if let Some(language) = line.trim_start().strip_prefix("```") {
                let code: Vec<_> = lines.by_ref().take_while(|line| line.trim() != "```").collect();
                page.blocks.push((language.to_owned(), code.join("\n")));
            } else if line.starts_with("    ") && outside.ends_with("\n\n") {
                page.blocks.push((String::new(), line.trim().to_owned()));
            } else {
                if let Some(title) = line.strip_prefix('#') {
                    let anchor = anchor(title.trim_start_matches('#').trim());
                    let before = seen.entry(anchor.clone()).and_modify(|n| *n += 1).or_insert(0);
                    page.anchors.push(match before {
                        0 => anchor,
                        _ => format!("{anchor}-{before}"),
                    });
                }
                outside.extend([line, "\n"]);
            }
        }
        let mut rest = &*outside;
        while let Some(at) = rest.find('`') {
            let code = rest[at..].trim_start_matches('`');
            let ticks = &rest[at..rest.len() - code.len()];
            let (span, after) = code.split_once(ticks).expect("a ` is never closed");
            page.prose += &rest[..at];
            page.spans.push(span.trim().replace('\n', " "));
            rest = after;
        }
        page.prose += rest;
        page
    }

    /// Where its links and images lead, but for other sites.
    fn targets(&self) -> Vec<&str> {
        let forms = [("](", ')'), ("]: ", '\n'), ("src=\"", '"'), ("href=\"", '"')];
        (forms.into_iter())
            .flat_map(|(open, close)| {
                self.prose
                    .split(open)
                    .skip(1)
                    .filter_map(move |rest| rest.split([close, ' ']).next())
            })
            .filter(|target| !target.contains("://"))
            .collect()
    }
}

/// What GitHub makes of a heading.
fn anchor(title: &str) -> String {
    let kept = title.chars().filter(|c| c.is_alphanumeric() || " -_".contains(*c));
    kept.collect::<String>().to_lowercase().replace(' ', "-")
}

/// The file that `target` means on the page `from`.
fn follow(from: &Path, target: &str) -> Result<PathBuf, String> {
    let (name, anchor) = target.split_once('#').unwrap_or((target, ""));
    let path = if name.is_empty() { from.to_owned() } else { from.with_file_name(name) };
    let fault = |what| format!("{}: {target}: no such {what}", from.display());
    let path = fs::canonicalize(path).map_err(|_| fault("file"))?;
    let has_anchor = || name.ends_with(".md") || name.is_empty();
    if anchor.is_empty() || has_anchor() && Page::read(&path).anchors.iter().any(|a| a == anchor) {
        Ok(path)
    } else {
        Err(fault("heading"))
    }
}

fn assert_links_hold(folder: &Path) {
    let mut links = Vec::new();
    for path in files(folder, &[".md"]) {
        links.extend(Page::read(&path).targets().iter().map(|target| follow(&path, target)));
    }
    assert!(links.len() > 100, "only {} links were found", links.len());
    let faults: Vec<_> = links.into_iter().filter_map(Result::err).collect();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn links_are_found_in_prose_and_not_in_code() {
    let page = Page::parse(
        "# `ctl`'s Log, 2\n\n[`a`](a.md#b) ![two\nlines](c.svg) `[no](no)` [web](https://example.org)\n\n\
         ```sh\n# no\n[no](no)\n```\n\n    [no](no)\n\n## ctls log 2\n<img src=\"d.png\">\n\n[e]: e.md\n",
    );
    assert_eq!(page.targets(), ["a.md#b", "c.svg", "e.md", "d.png"]);
    assert_eq!(page.anchors, ["ctls-log-2", "ctls-log-2-1"]);
}

#[test]
fn every_link_image_and_anchor_exists() {
    assert_links_hold(&root());
}

#[test]
fn every_page_and_figure_is_reached_from_the_readme() {
    let (mut reached, mut waiting) = (BTreeSet::new(), vec![root().join("README.md")]);
    while let Some(path) = waiting.pop() {
        if reached.insert(path.clone()) && path.extension().is_some_and(|ending| ending == "md") {
            let page = Page::read(&path);
            waiting.extend(page.targets().iter().filter_map(|target| follow(&path, target).ok()));
        }
    }
    let mut all = files(&root(), &[".md"]);
    all.extend(files(&root().join("docs"), &[".svg", ".png"]));
    all.retain(|path| !reached.contains(path));
    assert!(all.is_empty(), "no link leads to {all:#?}");
}

#[test]
fn the_debian_package_holds_the_manual_and_all_that_it_links_to() {
    if Command::new("dpkg-shlibdeps").arg("--version").output().is_err() {
        return crate::skip::skip("it needs dpkg-dev");
    }
    let folder = tempfile::tempdir().unwrap();
    let unpacked = Command::new("sh")
        .args(["-c", "\"$0\" . && dpkg-deb -x npemu_*.deb ."])
        .arg(root().join("packaging/build-deb"))
        .env("NPEMU_BINARY", env!("CARGO_BIN_EXE_npemu"))
        .env("DPKG_DEB_COMPRESSOR_TYPE", "none")
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(unpacked.status.success(), "{}", String::from_utf8_lossy(&unpacked.stderr));
    let manual = folder.path().join("usr/share/doc/npemu");
    assert_links_hold(&manual);
    // The pages' commands name these.
    for folder in ["docs", "configs", "examples", "scenarios"] {
        for path in files(&root().join(folder), &[""]) {
            let name = path.strip_prefix(root()).unwrap();
            assert!(manual.join(name).exists(), "the package lacks {}", name.display());
        }
    }
}
