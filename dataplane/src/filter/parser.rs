//! The outer grammar: `and`, `or`, `not`, parentheses, and what one term hands on to the next.

use std::mem::discriminant;

use super::FilterError;
use super::arithmetic::Comparison;
use super::condition::Condition;
use super::primitive::{self, Qualifiers};
use super::tokens::{MAX_DEPTH, Tokens, number};

pub(super) fn parse(source: &str) -> Result<Condition, FilterError> {
    let mut parser = Parser { tokens: Tokens::new(source)?, last: None, tags: Tags::default() };
    if parser.tokens.rest().is_empty() {
        // As in tcpdump, no filter matches everything.
        return Ok(Condition::All(Vec::new()));
    }
    let condition = parser.expression()?;
    let extra = parser.tokens.peek();
    match extra.text {
        "" => Ok(condition),
        ")" => Err(extra.error("this `)` closes nothing", "remove it, or add `(`")),
        _ => Err(extra.is_not("`and` or `or`", "join two tests with `and` or `or`")),
    }
}

/// How many tags the terms so far have shown to be there. The next `vlan` or `mpls` looks behind them.
#[derive(Clone, Copy, Default)]
struct Tags {
    vlan: usize,
    mpls: usize,
}

struct Parser<'a> {
    tokens: Tokens<'a>,
    /// What a bare value repeats, as in `port 80 or 443`.
    last: Option<Qualifiers<'a>>,
    tags: Tags,
}

impl Parser<'_> {
    /// `and` and `or` bind equally, from the left.
    fn expression(&mut self) -> Result<Condition, FilterError> {
        let outside = self.tags;
        let mut left = self.term()?;
        loop {
            let (operator, shape) = (self.tokens.peek(), discriminant(&left));
            if self.tokens.accept(&["and", "&&"]) {
                left = left.and(self.term()?);
            } else if self.tokens.accept(&["or", "||"]) {
                let Tags { vlan, mpls } = std::mem::replace(&mut self.tags, outside);
                left = left.or(self.term()?);
                self.tags = Tags { vlan: vlan.min(self.tags.vlan), mpls: mpls.min(self.tags.mpls) };
            } else {
                return Ok(left);
            }
            // Each change of operator nests what came before it.
            if discriminant(&left) != shape && depth(&left) > MAX_DEPTH {
                return Err(operator.too_deep());
            }
        }
    }

    fn term(&mut self) -> Result<Condition, FilterError> {
        self.tokens.enter()?;
        let first = self.tokens.peek();
        let term = if self.tokens.accept(&["not", "!"]) {
            let tags = self.tags;
            let inner = self.term()?;
            self.tags = tags;
            Condition::Not(inner.into())
        } else if Comparison::is_next(&self.tokens) {
            self.last = None;
            Condition::Compare(Comparison::parse(&mut self.tokens)?.into())
        } else if self.tokens.accept(&["("]) {
            let before = self.last;
            let inner = self.expression()?;
            self.tokens.close(first, ")")?;
            self.last = before.or(self.last);
            inner
        } else {
            self.primitive()?
        };
        self.tokens.leave();
        Ok(term)
    }

    fn primitive(&mut self) -> Result<Condition, FilterError> {
        if let Some(condition) = self.keyword()? {
            self.last = None;
            return Ok(condition);
        }
        if let Some(qualifiers) = Qualifiers::parse(&mut self.tokens)? {
            self.last = Some(qualifiers);
            if matches!(self.tokens.peek().text, "(" | "not" | "!") {
                return self.term();
            }
        }
        match self.last {
            Some(qualifiers) => qualifiers.value(&mut self.tokens),
            None => Err(primitive::unknown(&mut self.tokens)),
        }
    }

    /// A test that takes no qualifiers.
    fn keyword(&mut self) -> Result<Option<Condition>, FilterError> {
        let tokens = &mut self.tokens;
        let deeper = |depth: &mut usize| std::mem::replace(depth, *depth + 1);
        Ok(if tokens.accept(&["vlan"]) {
            Some(Condition::Vlan(deeper(&mut self.tags.vlan), tag(tokens, "a VLAN id", 0xfff)?))
        } else if tokens.accept(&["mpls"]) {
            Some(Condition::Mpls(deeper(&mut self.tags.mpls), tag(tokens, "a label", 0xf_ffff)?))
        } else if let Some(at_most) = tokens.lookup(&[("less", true), ("greater", false)]) {
            let len = tokens.take();
            let bad = || len.is_not("a length", "give it in bytes, as in `less 128`");
            let comparison = Comparison::of_length(number(len.text).ok_or_else(bad)?, at_most);
            Some(Condition::Compare(comparison.into()))
        } else {
            primitive::protocol_or_cast(tokens)?
        })
    }
}

/// The number after `vlan` or `mpls`, if there is one.
fn tag(tokens: &mut Tokens<'_>, what: &str, most: u32) -> Result<Option<u32>, FilterError> {
    if !tokens.peek().text.starts_with(|first: char| first.is_ascii_digit()) {
        return Ok(None);
    }
    let id = tokens.take();
    let number = number(id.text).filter(|number| *number <= most);
    number.map(Some).ok_or_else(|| id.is_not(what, format!("use 0 to {most}")))
}

fn depth(condition: &Condition) -> usize {
    condition.parts().iter().map(|part| 1 + depth(part)).max().unwrap_or(0)
}
