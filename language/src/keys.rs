//! The keys of the language. Those of a link's stages are declared in the data plane, beside their fields.

use npemu_dataplane::settings::Conditions;
use npemu_dataplane::settings::key::Kind::{
    self, Count, Defined, File, List, Off, Or, Size, Switch, Text, Time, Word,
};
use npemu_dataplane::settings::key::key;
pub(crate) use npemu_dataplane::settings::key::{KeySpec, Setting};
use npemu_dataplane::units::{ByteSize, Nanos};

use crate::limits::{CLOUDS, CROSSINGS, HOOKS, KEYS, LATEST, PATHS, RULE_PARTS, RULES, STEPS};

/// The keys that one kind of table takes, in parts that tables share.
#[derive(Clone, Copy)]
pub(crate) struct Keys(pub(crate) &'static [&'static [KeySpec]]);

pub(crate) const TOP: Keys = Keys(&[&[
    key("version", Count(1, 1), "the version of this language"),
    key("seed", Or(&[Count(0, u64::MAX), Text("digits")]), "without it, one is drawn and printed"),
    key(
        "pool",
        Or(&[Size(ByteSize(1_000_000), ByteSize(1_000_000_000_000)), Word(&["auto"]), Off]),
        "room for frames in flight, at 2 KiB each; `auto` sizes it from rates and delays",
    )
    .default("auto"),
    key("cloud", List(&Defined("cloud"), CLOUDS), "a stretch of network, with a link each way"),
    key("path", List(&Defined("path"), PATHS), "which packets cross which clouds"),
]]);

pub(crate) const PATH: Keys = Keys(&[&[
    key("match", Text("a filter"), "in tcpdump's syntax; without it, every packet matches"),
    key("clouds", List(&Text("a name"), CROSSINGS), "in order from A to B"),
]]);

pub(crate) const DIRECTIONS: &[&str] = &["a_to_b", "b_to_a"];

const fn directions(kind: Kind) -> [KeySpec; 2] {
    [key(DIRECTIONS[0], kind, "for A to B alone"), key(DIRECTIONS[1], kind, "for B to A alone")]
}

/// What `netem` and `profile` replace.
pub(crate) const IMPAIRMENTS: Keys = Keys(&[Conditions::IMPAIRMENTS]);

const MORE_CONDITIONS: &[KeySpec] = &[
    key("rewrite", Or(&[List(&Defined("rule"), RULES), Off]), "mask, compare and write"),
    key(
        "netem",
        Text("tc text"),
        "the impairments, from netem's arguments, a tc script or a listing",
    ),
    key("profile", Defined("profile"), "the impairments of a built-in link"),
];

/// The keys of a link that a schedule can change.
pub(crate) const CONDITIONS: Keys =
    Keys(&[Conditions::IMPAIRMENTS, Conditions::OTHER_KEYS, MORE_CONDITIONS]);

pub(crate) const TIMELINE: Setting = Setting {
    amounts: &[key("file", File, "the file; a plain `timeline` stands for this")],
    example: "\"link.csv\"",
    options: &[
        key(
            "columns",
            Or(&[List(&Text("a heading"), KEYS), Off]),
            "headings in place of the file's own, like `time_s,rate_mbit`; `-` passes over a column",
        ),
        key(
            "step",
            Or(&[Time(Nanos(1), LATEST), Off]),
            "the time from row to row, for a file that has no times",
        ),
    ],
    rivals: &[],
};

/// The other keys of a link.
pub(crate) const FIXED: Keys = Keys(&[&[
    key("feedback", Or(&[List(&Defined("hook"), HOOKS), Off]), "router feedback schemes"),
    key("schedule", Or(&[List(&Defined("step"), STEPS), Off]), "steps in order of time"),
    key("timeline", Kind::Setting(&TIMELINE), "in place of `schedule`: a file of steps"),
    key(
        "repeat",
        Or(&[Time(Nanos::from_millis(1), LATEST), Off]),
        "after this long, the steps start again from the link's own keys",
    ),
]]);

pub(crate) const LINK: Keys =
    Keys(&[Conditions::IMPAIRMENTS, Conditions::OTHER_KEYS, MORE_CONDITIONS, FIXED.0[0]]);

pub(crate) const CLOUD: Keys = Keys(&[
    &[key("name", Text("a name"), "also picks its random streams; a lone cloud is `wan`")],
    Conditions::IMPAIRMENTS,
    Conditions::OTHER_KEYS,
    MORE_CONDITIONS,
    FIXED.0[0],
    &directions(Defined("link")),
]);

pub(crate) const STEP: Keys = Keys(&[
    &[
        key("at", Time(Nanos::ZERO, LATEST), "when the step is in force"),
        key(
            "ramp",
            Or(&[Time(Nanos::ZERO, LATEST), Switch]),
            "over this long before `at`, delay, jitter, rate and random loss move to the step's \
             values in 1 ms ticks; `true` starts at the last change",
        ),
        key(
            "for",
            Time(Nanos(1), LATEST),
            "undo the step after this long; until then it wins over steps without `for`",
        ),
        key("outage", Time(Nanos(1), LATEST), "short for `down = true` with `for`"),
    ],
    Conditions::IMPAIRMENTS,
    Conditions::OTHER_KEYS,
    MORE_CONDITIONS,
    &directions(Defined("conditions")),
]);

pub(crate) const RULE: Keys = Keys(&[&[
    key("when", List(&Defined("when"), RULE_PARTS), "comparisons that must all hold"),
    key("write", List(&Defined("write"), RULE_PARTS), "what is then written"),
]]);

const LITERAL: Kind = Or(&[Text("hex in quotes, an address"), Count(0, u64::MAX)]);

const PLACE: &[KeySpec] = &[
    key("field", Defined("field"), "a header field; its values are numbers or addresses"),
    key("layer", Defined("layer"), "in place of `field`: a header; its values are hex"),
    key("offset", Count(0, 65_535), "bytes from the start of `layer`"),
    key("mask", LITERAL, "the bits that are compared or written"),
];

pub(crate) const WHEN: Keys = Keys(&[PLACE, &[key("equals", LITERAL, "what must be there")]]);

pub(crate) const WRITE: Keys = Keys(&[
    PLACE,
    &[
        key("value", LITERAL, "what is written; or the name of a live quantity"),
        // The default is the paper's control field.
        key("size", Count(1, 8), "the bytes that a live quantity takes").default("4"),
    ],
]);

impl Keys {
    pub(crate) fn iter(self) -> impl Iterator<Item = &'static KeySpec> {
        self.0.iter().copied().flatten()
    }

    pub(crate) fn find(self, name: &str) -> Option<&'static KeySpec> {
        self.iter().find(|key| key.name == name)
    }

    pub(crate) fn has(self, name: &str) -> bool {
        self.find(name).is_some()
    }
}

/// The setting that the key `name` of a link is, if it is one.
pub(crate) fn setting(name: &str) -> Option<&'static Setting> {
    match LINK.find(name)?.kind {
        Kind::Setting(setting) => Some(setting),
        _ => None,
    }
}

/// The keys inside `key`.
pub(crate) fn inside(key: &KeySpec) -> impl Iterator<Item = &'static KeySpec> + use<> {
    let (first, second): (&[KeySpec], &[KeySpec]) = match key.kind {
        Kind::Setting(setting) => (setting.amounts, setting.options),
        Kind::Table(keys) => (keys, &[]),
        _ => (&[], &[]),
    };
    first.iter().chain(second)
}

pub(crate) fn is_amount(setting: &Setting, name: &str) -> bool {
    setting.amounts.iter().any(|key| key.name == name)
}

/// Whether the key `name`, in the table under `parent`, names a file.
pub(crate) fn names_a_file(parent: &str, name: &str) -> bool {
    let mut keys = LINK.find(parent).into_iter().flat_map(inside);
    keys.any(|key| key.name == name && matches!(key.kind, File))
        || setting(name).is_some_and(|setting| matches!(setting.amounts[0].kind, File))
}
