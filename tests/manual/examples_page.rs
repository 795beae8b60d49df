//! The commands on a page of the manual.
//!
//! An `sh` block is run, unless its first line begins with `# Needs`. A `text` block straight after it is its output.

use std::fs;
use std::path::Path;

pub(super) struct Block {
    /// The page and line.
    pub(super) place: String,
    /// The `##` heading above it.
    pub(super) section: String,
    pub(super) commands: String,
    pub(super) shown: Option<String>,
}

impl Block {
    pub(super) fn is_left_out(&self) -> bool {
        self.commands.starts_with("# Needs ")
    }
}

pub(super) struct Page {
    pub(super) blocks: Vec<Block>,
    prose: String,
}

impl Page {
    pub(super) fn read(name: &str) -> Self {
        let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap();
        let page = Self::parse(name, &text).unwrap_or_else(|problem| panic!("{problem}"));
        assert!(page.blocks.iter().any(|block| !block.is_left_out()), "{name} has nothing to run");
        page
    }

    /// Refuses whatever could hold commands or output that no test would see.
    fn parse(name: &str, text: &str) -> Result<Self, String> {
        let mut page = Self { blocks: Vec::new(), prose: String::new() };
        let (mut section, mut follows_commands) = ("", false);
        let mut lines = text.lines().zip(1..);
        while let Some((line, number)) = lines.next() {
            let place = format!("{name}:{number}");
            let Some(language) = line.strip_prefix("```") else {
                if line.starts_with("    ") || line.contains("```") || line.starts_with("~~~") {
                    return Err(format!("{place}: start a block with ```sh at the margin"));
                }
                section = line.strip_prefix("## ").unwrap_or(section);
                follows_commands &= line.is_empty();
                page.prose += &format!("{line}\n");
                continue;
            };
            let inside = lines.by_ref().take_while(|&(line, _)| line != "```");
            let body: String = inside.map(|(line, _)| format!("{line}\n")).collect();
            match (language, page.blocks.last_mut()) {
                ("sh", _) => {
                    let section = section.to_owned();
                    page.blocks.push(Block { place, section, commands: body, shown: None });
                }
                ("text", Some(block)) if follows_commands => block.shown = Some(body),
                ("text", _) if body.contains('─') => {} // A drawing.
                _ => {
                    return Err(format!(
                        "{place}: this block is neither `sh` nor the output of one"
                    ));
                }
            }
            follows_commands = language == "sh";
        }
        Ok(page)
    }

    /// The arguments of each npemu in the blocks that are left out, and in sentences and tables.
    pub(super) fn calls_not_run(&self) -> Vec<Vec<String>> {
        let left_out = self.blocks.iter().filter(|block| block.is_left_out());
        let scripts: String = left_out.map(|block| block.commands.replace("\\\n", " ")).collect();
        scripts.lines().chain(self.prose.split('`').skip(1).step_by(2)).filter_map(call).collect()
    }
}

/// npemu's own arguments, if `line` starts it.
fn call(line: &str) -> Option<Vec<String>> {
    let line = line.trim_start_matches("sudo ");
    let line = ["npemu ", "cargo run --release -- "].iter().find_map(|it| line.strip_prefix(it))?;
    let (mut words, mut quote) = (vec![String::new()], None);
    for letter in line.chars() {
        match (letter, quote) {
            ('\'' | '"', None) => quote = Some(letter),
            _ if quote == Some(letter) => quote = None,
            ('|' | '&' | ';' | '>' | '#', None) => break,
            (' ' | '\n', None) => words.push(String::new()),
            _ => words.last_mut()?.push(letter),
        }
    }
    Some(
        words.into_iter().filter(|word| !word.is_empty()).take_while(|word| word != "--").collect(),
    )
}

#[test]
fn a_block_that_would_go_unchecked_is_refused() {
    let run = "```sh\ntrue\n```\n\n";
    assert!(Page::parse("page", &format!("{run}```text\nok\n```\n")).is_ok());
    for rest in ["```bash\nls\n```", "```\nls\n```", "    ls", "- ```sh", "So:\n```text\nok\n```"] {
        assert!(Page::parse("page", &format!("{run}{rest}\n")).is_err(), "{rest}");
    }
}
