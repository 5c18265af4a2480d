//! Reads JSON, and the near-JSON that Python and R print, in one pass.

use std::borrow::Cow;

use super::node::{Node, keep_last};

const MAX_DEPTH: usize = 64;

/// Types whose `repr` is `Name(value, …)`, besides everything that starts with `np.`.
const WRAPPERS: [&str; 8] =
    ["array", "Array", "tensor", "Decimal", "OrderedDict", "Counter", "PosixPath", "torch.Size"];

pub(crate) struct Reader<'a> {
    text: &'a str,
    rest: &'a str,
    /// A key that some object has held twice. Its last value was kept.
    pub(crate) repeated: Option<String>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(text: &'a str) -> Self {
        Reader { text, rest: text, repeated: None }
    }

    /// How many bytes have been read; after a failure, about where it lies.
    pub(crate) fn offset(&self) -> usize {
        self.text.len() - self.rest.len()
    }

    /// Skips white space and returns the byte after it.
    pub(crate) fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.bytes().next()
    }

    /// Reads `byte` if it is the next thing after white space.
    pub(crate) fn eat(&mut self, byte: u8) -> bool {
        self.peek() == Some(byte) && self.take(1).is_some()
    }

    pub(crate) fn value(&mut self) -> Option<Node<'a>> {
        self.nested(0)
    }

    fn take(&mut self, length: usize) -> Option<&'a str> {
        let (taken, rest) = self.rest.split_at_checked(length)?;
        self.rest = rest;
        Some(taken)
    }

    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> Option<&'a str> {
        self.take(self.rest.bytes().take_while(|&byte| wanted(byte)).count())
    }

    fn nested(&mut self, depth: usize) -> Option<Node<'a>> {
        match self.peek()? {
            b'{' | b'[' | b'(' if depth >= MAX_DEPTH => None,
            b'{' => self.object(depth + 1),
            b'[' => self.array(b']', depth + 1),
            b'(' => self.array(b')', depth + 1),
            quote @ (b'"' | b'\'') => self.string(quote).map(Node::Text),
            _ => self.word(depth),
        }
    }

    fn object(&mut self, depth: usize) -> Option<Node<'a>> {
        self.take(1)?;
        let mut members = Vec::new();
        while !self.eat(b'}') {
            let key = self.nested(depth)?.into_text();
            self.eat(b':').then_some(())?;
            members.push((key, self.nested(depth)?));
            (self.eat(b',') || self.peek()? == b'}').then_some(())?;
        }
        if let Some(key) = keep_last(&mut members) {
            self.repeated = Some(key);
        }
        Some(Node::Object(members))
    }

    fn array(&mut self, close: u8, depth: usize) -> Option<Node<'a>> {
        self.take(1)?;
        let mut items = Vec::new();
        while !self.eat(close) {
            items.push(self.nested(depth)?);
            // A tuple of one is `(1,)`; `(1)` is prose.
            let needs_comma = close == b')' && items.len() == 1;
            (self.eat(b',') || (self.peek()? == close && !needs_comma)).then_some(())?;
        }
        Some(Node::Array(items))
    }

    fn word(&mut self, depth: usize) -> Option<Node<'a>> {
        let word = self.take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b'+' | b'-'))?;
        Some(match word {
            "null" | "None" | "NULL" | "NA" => Node::Null,
            "true" | "True" | "TRUE" | "np.True_" => Node::Bool(true),
            "false" | "False" | "FALSE" | "np.False_" => Node::Bool(false),
            "NaN" | "nan" | "-nan" | "NAN" => Node::Number("NaN".into()),
            "Infinity" | "inf" | "Inf" | "+Inf" | "INF" => Node::Number("Infinity".into()),
            "-Infinity" | "-inf" | "-Inf" | "-INF" => Node::Number("-Infinity".into()),
            _ if self.rest.starts_with('(') => return self.wrapped(word, depth),
            _ => Node::Number(number(word)?),
        })
    }

    /// The value in `np.float64(0.5)` or `tensor(0.5, device='cuda:0')`.
    fn wrapped(&mut self, name: &str, depth: usize) -> Option<Node<'a>> {
        (depth < MAX_DEPTH && (name.starts_with("np.") || WRAPPERS.contains(&name))).then_some(())?;
        self.take(1)?;
        let node = self.nested(depth + 1)?;
        if self.eat(b',') {
            self.take_while(|byte| !matches!(byte, b'(' | b')'))?;
        }
        self.eat(b')').then_some(())?;
        Some(match node {
            Node::Text(text)
                if matches!(name, "Decimal" | "np.longdouble") && number(&text).as_ref() == Some(&text) =>
            {
                Node::Number(text)
            }
            node => node,
        })
    }

    fn string(&mut self, quote: u8) -> Option<Cow<'a, str>> {
        let is_plain = |byte| byte != quote && byte != b'\\' && byte != b'\n';
        self.take(1)?;
        let mut text = Cow::Borrowed(self.take_while(is_plain)?);
        loop {
            match self.rest.bytes().next()? {
                b'\n' => return None,
                b'\\' => {
                    self.take(1)?;
                    text.to_mut().push(self.escape());
                    text.to_mut().push_str(self.take_while(is_plain)?);
                }
                _ => return self.take(1).map(|_| text),
            }
        }
    }

    /// The character after a backslash. An unknown escape stays as written, as it does in Python.
    fn escape(&mut self) -> char {
        let start = self.rest;
        let code = match self.take(1).unwrap_or_default() {
            "n" => Some(0x0a),
            "t" => Some(0x09),
            "r" => Some(0x0d),
            "b" => Some(0x08),
            "f" => Some(0x0c),
            same @ ("\"" | "'" | "\\" | "/") => same.chars().next().map(u32::from),
            "x" => self.hex(2),
            "u" => self.hex(4).map(|unit| self.with_low_surrogate(unit)),
            "U" => self.hex(8),
            _ => None,
        };
        let Some(code) = code else {
            self.rest = start;
            return '\\';
        };
        char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER)
    }

    fn with_low_surrogate(&mut self, high: u32) -> u32 {
        let start = self.rest;
        if (0xD800..0xDC00).contains(&high)
            && self.take(2) == Some("\\u")
            && let Some(low @ 0xDC00..0xE000) = self.hex(4)
        {
            return 0x10000 + ((high - 0xD800) << 10) + (low - 0xDC00);
        }
        self.rest = start;
        high
    }

    fn hex(&mut self, digits: usize) -> Option<u32> {
        self.take(digits)?.chars().try_fold(0, |code, digit| Some(code << 4 | digit.to_digit(16)?))
    }
}

/// `word` as a JSON number. The zero that `bc` leaves out of `.5`, and NumPy out of `1.`, is put back.
fn number(word: &str) -> Option<Cow<'_, str>> {
    fn digits(text: &str) -> (&str, &str) {
        text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
    }
    let (sign, unsigned) = word.strip_prefix('-').map_or(("", word), |rest| ("-", rest));
    let (whole, rest) = digits(unsigned);
    let (fraction, exponent) = rest.strip_prefix('.').map_or(("", rest), digits);
    if !exponent.is_empty() {
        let power = exponent.strip_prefix(['e', 'E'])?;
        let (power, junk) = digits(power.strip_prefix(['+', '-']).unwrap_or(power));
        (!power.is_empty() && junk.is_empty()).then_some(())?;
    }
    match (whole, fraction) {
        ("", "") => None,
        _ if whole.len() > 1 && whole.starts_with('0') => None,
        ("", _) => Some(format!("{sign}0.{fraction}{exponent}").into()),
        (_, "") if rest.starts_with('.') => Some(format!("{sign}{whole}.0{exponent}").into()),
        _ => Some(word.into()),
    }
}
