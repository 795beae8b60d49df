//! `--help`, the man pages and the manual name the same commands and flags.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::sync::LazyLock;

use crate::links::{Page, files, root};

/// The help of each visible command, by its words: `""`, `"ctl"`, `"ctl set"`.
static COMMANDS: LazyLock<BTreeMap<String, Help>> = LazyLock::new(|| {
    let (mut all, mut waiting) = (BTreeMap::new(), vec![String::new()]);
    while let Some(name) = waiting.pop() {
        let help = Help::of(&name);
        waiting.extend(help.subcommands().map(|word| format!("{name} {word}").trim().to_owned()));
        all.insert(name, help);
    }
    assert!(all["ctl stop"].flag("--now").is_some(), "the help was not understood");
    all
});

struct Help {
    text: String,
    flags: Vec<Flag>,
}

#[derive(PartialEq)]
struct Flag {
    /// The short one first.
    names: Vec<String>,
    takes_value: bool,
    meaning: String,
}

fn npemu(arguments: &[&str]) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_npemu"));
    let output = command.args(arguments).env("COLUMNS", "100").output().unwrap();
    assert!(output.status.success(), "{arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn in_one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

impl Help {
    fn of(command: &str) -> Self {
        let text = npemu(&command.split_whitespace().chain(["--help"]).collect::<Vec<_>>());
        let (mut flags, mut lines) = (Vec::new(), text.lines().peekable());
        while let Some(line) = lines.next() {
            if !line.starts_with("  -") && !line.starts_with("      --") {
                continue;
            }
            let (usage, beside) = line.trim().split_once("  ").unwrap_or((line.trim(), ""));
            let mut meaning = beside.to_owned();
            while let Some(more) = lines.next_if(|line| line.starts_with("        ")) {
                meaning += more;
            }
            let names = usage.split([' ', ',']).filter(|word| word.starts_with('-'));
            flags.push(Flag {
                names: names.map(str::to_owned).collect(),
                takes_value: usage.contains('<'),
                meaning: in_one_line(&meaning),
            });
        }
        Self { text, flags }
    }

    fn subcommands(&self) -> impl Iterator<Item = &str> {
        let list = self.text.split_once("\nCommands:\n").map_or("", |(_, list)| list);
        (list.lines().take_while(|line| !line.is_empty()))
            .filter_map(|line| line[2..].split(' ').next())
            .filter(|word| !["", "help"].contains(word))
    }

    fn flag(&self, name: &str) -> Option<&Flag> {
        self.flags.iter().find(|flag| flag.names.iter().any(|known| known == name))
    }

    /// The flags that are npemu's and not the parser's.
    fn own_flags(&self) -> impl Iterator<Item = &Flag> {
        self.flags.iter().filter(|flag| !["-h", "-V"].contains(&&*flag.names[0]))
    }
}

impl Flag {
    fn name(&self) -> &str {
        self.names.last().unwrap()
    }
}

fn first_word(text: &str) -> &str {
    text.split(' ').next().unwrap()
}

/// The page that the help of a command names, like `docs/shell.md`.
fn page_name(command: &str) -> &'static str {
    let named = COMMANDS[first_word(command)].text.rsplit_once("Manual: ");
    named.unwrap_or_else(|| panic!("the help of `{command}` names no page")).1.trim()
}

fn page_text(command: &str) -> String {
    fs::read_to_string(root().join(page_name(command))).unwrap()
}

/// The words of `text`, where a flag or a file's path is one.
fn words(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_./".contains(c));
    words.map(|word| word.trim_end_matches('.'))
}

fn assert_none(faults: &[String]) {
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn the_man_pages_have_each_command_and_flag_in_the_words_of_the_help() {
    let folder = tempfile::tempdir().unwrap();
    npemu(&["manual", folder.path().to_str().unwrap()]);
    assert_eq!(files(folder.path(), &[".1"]).len(), COMMANDS.len());
    let mut faults = Vec::new();
    for (command, help) in &*COMMANDS {
        let name = format!("npemu {command}").trim().replace(' ', "-") + ".1";
        let mut man = fs::read_to_string(folder.path().join(&name)).unwrap();
        let escapes = [("\\fB", ""), ("\\fI", ""), ("\\fR", ""), ("\\-", "-"), ("\\*(Aq", "'")];
        escapes.iter().for_each(|(escape, plain)| man = man.replace(escape, plain));
        assert!(man.contains(concat!("\"npemu ", env!("CARGO_PKG_VERSION"), "\"")), "{name}");
        let entries: Vec<_> = man.split("\n.TP\n").skip(1).map(in_one_line).collect();
        for flag in help.own_flags() {
            let entry =
                entries.iter().find(|entry| entry.starts_with(&(flag.names.join(", ") + " ")));
            // The two put a default and a list of values in different places.
            let mut parts = flag.meaning.split('[').filter(|part| !part.starts_with("possible"));
            if !entry.is_some_and(|entry| parts.all(|part| entry.contains(part.trim()))) {
                faults.push(format!("{name} lacks {}: {}", flag.name(), flag.meaning));
            }
        }
    }
    assert_none(&faults);
}

#[test]
fn each_command_and_flag_is_on_the_page_that_its_help_names() {
    let mut faults = Vec::new();
    for (command, help) in COMMANDS.iter().skip(1) {
        let (name, text) = (page_name(command), page_text(command));
        let last = command.rsplit(' ').next().unwrap();
        if !text.contains(&format!("npemu {command}")) && !text.contains(&format!("\n| `{last}")) {
            faults.push(format!("{name} lacks `npemu {command}`"));
        }
        for flag in help.own_flags() {
            let is_in = |text: &str| words(text).any(|word| word == flag.name());
            // A flag that is just as in one of these may be left to a link to its page.
            let is_shared = ["run", "sim"].into_iter().any(|other| {
                COMMANDS[other].flags.contains(flag)
                    && text.contains(&page_name(other).replace("docs/", "]("))
                    && is_in(&page_text(other))
            });
            if !is_in(&text) && !is_shared {
                faults.push(format!("{name} lacks {} of `npemu {command}`", flag.name()));
            }
        }
    }
    assert_none(&faults);
}

#[test]
fn each_flag_in_a_table_of_a_commands_page_exists() {
    let mut pages = BTreeMap::<_, Vec<_>>::new();
    for (command, help) in COMMANDS.iter().skip(1) {
        pages.entry(page_name(command)).or_default().push(help);
    }
    let mut faults = Vec::new();
    for (name, helps) in pages {
        let text = fs::read_to_string(root().join(name)).unwrap();
        let cells = text.lines().filter_map(|row| row.strip_prefix("| `")?.split(" | ").next());
        for word in cells.flat_map(words).filter(|word| word.starts_with("--") && word.len() > 2) {
            if !helps.iter().any(|help| help.flag(word).is_some()) {
                faults.push(format!("{name} lists {word}, which none of its commands has"));
            }
        }
    }
    assert_none(&faults);
}

/// The arguments at the start of `text`, as far as a shell would give them to npemu itself.
fn arguments(text: &str) -> Vec<String> {
    let (mut all, mut quote) = (vec![String::new()], None);
    for c in text.replace("\\\n", " ").chars() {
        match (quote, c) {
            (None, '\n' | '|' | ';' | '&' | '#' | ')' | '`') => break,
            (None, ' ') => all.push(String::new()),
            (None, '\'' | '"') => quote = Some(c),
            (Some(open), _) if c == open => quote = None,
            (None, _) => all.last_mut().unwrap().push(c),
            (Some(_), _) => all.last_mut().unwrap().push('?'),
        }
    }
    all.into_iter().filter(|word| !word.is_empty()).take_while(|word| word != "--").collect()
}

/// What is wrong with a use of npemu that starts at the name of a command. If it `is_sure` to be one, that must exist.
fn fault_in_use(text: &str, is_sure: bool) -> Option<String> {
    let arguments = arguments(text);
    let first = arguments.first()?;
    let is_name = |word: &str| word.chars().all(|c| c.is_ascii_lowercase());
    let Some(mut help) = COMMANDS.get(first) else {
        let is_wrong = is_sure && is_name(first) && !["manual", "help"].contains(&&**first);
        return is_wrong.then(|| format!("there is no command `{first}`"));
    };
    let mut command = first.clone();
    for (before, word) in arguments.iter().zip(&arguments[1..]) {
        let name = word.trim_start_matches('[').split(['=', ']']).next().unwrap();
        if help.flag(before).is_some_and(|flag| flag.takes_value) {
            continue;
        } else if name.starts_with('-') && name.contains(|c: char| c.is_ascii_alphabetic()) {
            let name = if name.starts_with("--") { name } else { &name[..2] };
            if help.flag(name).is_none() {
                return Some(format!("`npemu {command}` has no {name}"));
            }
        } else if help.subcommands().next().is_some() && is_name(word) {
            command = format!("{command} {word}");
            match COMMANDS.get(&command) {
                Some(inner) => help = inner,
                None => return Some(format!("there is no command `{command}`")),
            }
        } else if command == "shell" {
            break;
        }
    }
    None
}

/// What is wrong with the uses of npemu in `code`. One that begins a line of a script is sure to be a use.
fn faults_in(code: &str, is_script: bool) -> Vec<String> {
    let uses = code.match_indices("npemu ").filter_map(|(at, name)| {
        let (before, mut text) = (&code[..at], &code[at + name.len()..]);
        match before.chars().last() {
            Some(quote @ ('\'' | '"')) => text = text.split(quote).next()?,
            Some(c) if !" \n(`/".contains(c) => return None,
            _ => {}
        }
        let line = before.rsplit('\n').next()?.trim();
        fault_in_use(text, is_script && ["", "sudo", "$"].contains(&line))
    });
    uses.collect()
}

#[test]
fn a_wrong_command_or_flag_is_noticed_wherever_it_stands() {
    for (code, fault) in [
        (
            "sudo npemu run a b --netem 'delay 1ms; --no' \\\n --dealy=1ms",
            "`npemu run` has no --dealy",
        ),
        ("npemu shell --server 'npemu recv -x' -- ping -z", "`npemu recv` has no -x"),
        ("npemu ctl --control a stats --now | jq --raw", "`npemu ctl stats` has no --now"),
        ("npemu shell -q ping -z; npemu ctl halt", "there is no command `ctl halt`"),
        ("# npemu runs\nnpemu simulate", "there is no command `simulate`"),
    ] {
        assert_eq!(faults_in(code, true), [fault]);
    }
}

#[test]
fn each_command_and_flag_that_is_written_down_exists() {
    let mut faults = Vec::new();
    let mut add = |place: &str, found: Vec<String>| {
        faults.extend(found.iter().map(|fault| format!("{place}: {fault}")));
    };
    for path in files(&root(), &[".md"]) {
        let (place, page) = (path.display().to_string(), Page::read(&path));
        for (language, code) in &page.blocks {
            add(&place, faults_in(code, ["sh", "console"].contains(&first_word(language))));
        }
        for span in &page.spans {
            add(&place, faults_in(span, true));
            // The manual also writes `ctl stop --now`.
            add(&place, fault_in_use(span, false).into_iter().collect());
        }
    }
    for (command, help) in &*COMMANDS {
        let examples =
            help.text.lines().filter(|line| line.starts_with("  ") && line.contains("npemu "));
        examples.for_each(|line| add(&format!("the help of `{command}`"), faults_in(line, false)));
    }
    for (place, text) in sources() {
        for (at, _) in text.match_indices("`npemu ") {
            add(&place, faults_in(text[at + 1..].split('`').next().unwrap(), true));
        }
    }
    assert_none(&faults);
}

/// The files that messages, help and comments stand in.
fn sources() -> Vec<(String, String)> {
    let mut paths = files(&root(), &[".rs", ".py", ".toml", ".service"]);
    paths.retain(|path| !path.starts_with(root().join("tests")));
    paths
        .iter()
        .map(|path| (path.display().to_string(), fs::read_to_string(path).unwrap()))
        .collect()
}

#[test]
fn each_page_that_the_help_or_a_message_names_exists() {
    let helps =
        COMMANDS.iter().map(|(name, help)| (format!("the help of `{name}`"), help.text.clone()));
    let mut faults = Vec::new();
    for (place, text) in helps.chain(sources()) {
        let pages = words(&text).filter(|word| word.starts_with("docs/") && word.ends_with(".md"));
        let missing = pages.filter(|page| !root().join(page).exists());
        faults.extend(missing.map(|page| format!("{place} names {page}")));
    }
    assert_none(&faults);
}
