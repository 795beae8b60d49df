//! Splits a filter into words and symbols, and steps through them.

use std::ops::Range;

use super::FilterError;

/// The longest filter, in bytes.
pub(super) const MAX_LEN: usize = 1 << 16;
/// The deepest nesting. It bounds the stack of the parser and of the fast path.
pub(super) const MAX_DEPTH: usize = 32;

/// A piece of the filter's text. It is empty at the end.
#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub(super) text: &'a str,
    start: usize,
}

impl Token<'_> {
    pub(super) fn span(self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }

    pub(super) fn error(self, problem: impl Into<String>, fix: impl Into<String>) -> FilterError {
        FilterError::new(self.span(), problem, fix)
    }

    /// The error for finding this where `wanted` belongs.
    pub(super) fn is_not(self, wanted: &str, fix: impl Into<String>) -> FilterError {
        match self.text {
            "" => self.error(format!("the filter ends where {wanted} should follow"), fix),
            text => self.error(format!("`{text}` is not {wanted}"), fix),
        }
    }

    pub(super) fn too_deep(self) -> FilterError {
        let problem = format!("the filter is nested more than {MAX_DEPTH} deep");
        self.error(problem, "simplify it, or split it into several paths")
    }
}

/// A decimal, hexadecimal (`0x`) or octal (`0`) number.
pub(super) fn number(text: &str) -> Option<u32> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', _, ..] => (text, 8),
        _ => (text, 10),
    };
    u32::from_str_radix(digits, radix).ok()
}

fn in_word(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

pub(super) struct Tokens<'a> {
    source: &'a str,
    tokens: Vec<Token<'a>>,
    next: usize,
    depth: usize,
}

impl<'a> Tokens<'a> {
    pub(super) fn new(source: &'a str) -> Result<Self, FilterError> {
        const PAIRS: [&str; 8] = ["&&", "||", "==", "!=", "<=", ">=", "<<", ">>"];
        if source.len() > MAX_LEN {
            let problem = format!("the filter is longer than {MAX_LEN} bytes");
            let span = source.floor_char_boundary(MAX_LEN)..source.len();
            return Err(FilterError::new(span, problem, "split it into several paths"));
        }
        let mut tokens = Vec::new();
        let mut rest = source.trim_start();
        while let Some(first) = rest.chars().next() {
            let len = if in_word(first) {
                rest.find(|letter| !in_word(letter)).unwrap_or(rest.len())
            } else if PAIRS.iter().any(|pair| rest.starts_with(pair)) {
                2
            } else {
                first.len_utf8()
            };
            tokens.push(Token { text: &rest[..len], start: source.len() - rest.len() });
            rest = rest[len..].trim_start();
        }
        Ok(Self { source, tokens, next: 0, depth: 0 })
    }

    pub(super) fn rest(&self) -> &[Token<'a>] {
        &self.tokens[self.next..]
    }

    pub(super) fn ahead(&self, count: usize) -> Token<'a> {
        self.rest().get(count).copied().unwrap_or(Token { text: "", start: self.source.len() })
    }

    pub(super) fn peek(&self) -> Token<'a> {
        self.ahead(0)
    }

    pub(super) fn take(&mut self) -> Token<'a> {
        let token = self.peek();
        self.next = self.tokens.len().min(self.next + 1);
        token
    }

    /// Takes the next token if it is one of `choices`.
    pub(super) fn accept(&mut self, choices: &[&str]) -> bool {
        choices.contains(&self.peek().text) && !self.take().text.is_empty()
    }

    /// Takes the value that goes with the next token, if `table` has it.
    pub(super) fn lookup<T: Copy>(&mut self, table: &[(&str, T)]) -> Option<T> {
        super::names::find(table, self.peek().text).inspect(|_| _ = self.take())
    }

    /// Takes a run of words and `joiners` with no space in it, such as an address, as one token.
    pub(super) fn take_joined(&mut self, joiners: &[&str]) -> Token<'a> {
        let mut span = self.take().span();
        let joins = |text: &str| text.starts_with(in_word) || joiners.contains(&text);
        while self.peek().start == span.end && joins(self.peek().text) {
            span.end = self.take().span().end;
        }
        Token { start: span.start, text: &self.source[span] }
    }

    /// Takes `closer`, which must end what `opener` began.
    pub(super) fn close(&mut self, opener: Token<'a>, closer: &str) -> Result<(), FilterError> {
        match self.take() {
            found if found.text == closer => Ok(()),
            Token { text: "", .. } => Err(opener.error(
                format!("this `{}` is never closed", opener.text),
                format!("add `{closer}`"),
            )),
            found => Err(found.is_not(
                &format!("an operator or `{closer}`"),
                format!("put an operator or `{closer}` before it"),
            )),
        }
    }

    /// Goes one level deeper, until [`leave`](Self::leave).
    pub(super) fn enter(&mut self) -> Result<(), FilterError> {
        self.depth += 1;
        if self.depth > MAX_DEPTH + 1 { Err(self.peek().too_deep()) } else { Ok(()) }
    }

    pub(super) fn leave(&mut self) {
        self.depth -= 1;
    }
}
