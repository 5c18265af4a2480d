//! A cell of a table: a parameter, a result or a fact about a job.

use std::{
    borrow::{Borrow, Cow},
    cmp::Ordering,
};

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Value {
    Null,
    Bool(bool),
    /// A JSON number as it was spelt, or `NaN`, `Infinity` or `-Infinity`.
    Number(String),
    Text(String),
    /// An array or object, as compact JSON.
    Json(String),
    /// The length of a result that is not text.
    Bytes(usize),
}

pub(crate) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether `text` is a number by JSON's grammar, which `007`, `.5` and `+1` are not.
pub(crate) fn is_json_number(text: &str) -> bool {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    is_digits(whole)
        && (whole == "0" || !whole.starts_with('0'))
        && is_digits(fraction)
        && is_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent))
}

impl Value {
    /// A parameter as typed.
    pub(crate) fn typed(text: &str) -> Self {
        if is_json_number(text) { Self::Number(text.into()) } else { Self::Text(text.into()) }
    }

    pub(crate) fn text(text: impl Into<String>) -> Self {
        Self::Text(text.into())
    }

    pub(crate) fn integer(number: impl Into<i128>) -> Self {
        Self::Number(number.into().to_string())
    }

    pub(crate) fn float(number: f64) -> Self {
        Self::Number(match number {
            f64::INFINITY => "Infinity".into(),
            f64::NEG_INFINITY => "-Infinity".into(),
            _ if number != 0.0 && !(1e-5..1e16).contains(&number.abs()) => format!("{number:e}"),
            _ => number.to_string(),
        })
    }

    pub(crate) fn as_f64(&self) -> Option<f64> {
        if let Self::Number(text) = self { text.parse().ok() } else { None }
    }

    /// As it stands in a CSV cell or a command line.
    pub(crate) fn plain(&self) -> Cow<'_, str> {
        match self {
            Self::Null => "".into(),
            Self::Bool(value) => if *value { "true" } else { "false" }.into(),
            Self::Number(text) | Self::Text(text) | Self::Json(text) => text.into(),
            Self::Bytes(length) => format!("<{length} bytes>").into(),
        }
    }

    /// JSON has no NaN or infinity, so those become `null`.
    pub(crate) fn write_json(&self, out: &mut String) {
        match self {
            Self::Number(text) if is_json_number(text) => out.push_str(text),
            Self::Null | Self::Number(_) => out.push_str("null"),
            Self::Bool(_) | Self::Json(_) => out.push_str(&self.plain()),
            Self::Text(_) | Self::Bytes(_) => write_json_string(&self.plain(), out),
        }
    }

    /// Nothing to sort by: such rows go last in either direction.
    pub(crate) fn is_blank(&self) -> bool {
        *self == Self::Null || self.as_f64().is_some_and(f64::is_nan)
    }

    /// Numbers by size, then everything else as text.
    pub(crate) fn compare(&self, other: &Self) -> Ordering {
        let whole = |value: &Self| value.plain().parse::<i128>().ok();
        match (self.as_f64(), other.as_f64()) {
            (Some(a), Some(b)) => a.total_cmp(&b).then_with(|| whole(self).cmp(&whole(other))),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (None, None) => self.plain().cmp(&other.plain()),
        }
    }
}

impl From<Option<Value>> for Value {
    fn from(value: Option<Value>) -> Self {
        value.unwrap_or(Self::Null)
    }
}

pub(crate) fn write_json_string(text: &str, json: &mut String) {
    if text.bytes().any(|byte| matches!(byte, ..b' ' | b'"' | b'\\')) {
        json.push_str(&serde_json::Value::from(text).to_string());
    } else {
        json.extend(["\"", text, "\""]);
    }
}

/// An object that keeps the order of its fields and the spelling of its numbers.
pub(crate) fn json_object<K: AsRef<str>, V: Borrow<Value>>(fields: impl IntoIterator<Item = (K, V)>) -> String {
    let mut out = String::from("{");
    for (name, value) in fields {
        out.push_str(if out.len() > 1 { "," } else { "" });
        write_json_string(name.as_ref(), &mut out);
        out.push(':');
        value.borrow().write_json(&mut out);
    }
    out + "}"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_those_that_a_json_parser_takes() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..50_000 {
            let text: String =
                (0..rng.usize(..5)).map(|_| rng.choice(Vec::from_iter("0012-+.eE".chars())).unwrap()).collect();
            assert_eq!(is_json_number(&text), serde_json::from_str::<f64>(&text).is_ok(), "{text:?}");
        }
    }

    #[test]
    fn json_keeps_spellings_and_stays_valid() {
        let fields = [("a", Value::typed("1e-3")), ("b", Value::typed("007")), ("c", Value::float(f64::NAN))];
        assert_eq!(json_object(fields), r#"{"a":1e-3,"b":"007","c":null}"#);
    }
}
