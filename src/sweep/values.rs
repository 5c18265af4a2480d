//! The values of one parameter: lists, ranges in exact decimals, and distributions.

use std::borrow::Cow;

use super::MAX_JOBS;
use crate::model::{Error, Result, error::refuse, words};

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Piece {
    One(String),
    /// In units of ten to the power of minus `scale`, padded with zeros to `width`.
    Range {
        first: i128,
        step: i128,
        count: u64,
        scale: u32,
        width: usize,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Values {
    /// Each piece with the number of values before it.
    List(Vec<(u64, Piece)>),
    Uniform(f64, f64),
    LogUniform(f64, f64),
    Int(i64, i64),
}

/// Reads `-1.25` or `1e-3` as a whole number and its count of decimal places.
fn decimal(text: &str) -> Option<(i128, u32)> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits =
        format!("{whole}{fraction}").parse::<i128>().ok().filter(|_| fraction.bytes().all(|b| b.is_ascii_digit()))?;
    let scale = i32::try_from(fraction.len()).ok()?.checked_sub(exponent.parse().ok()?)?;
    let grown = digits.checked_mul(10i128.checked_pow(scale.min(0).unsigned_abs())?)?;
    Some((grown, scale.max(0) as u32))
}

/// `None` for text that is no range, such as `../data`.
fn range(text: &str) -> Option<Result<Piece>> {
    let (from, rest) = text.trim().split_once("..")?;
    let (to, by) = rest.split_once(':').unwrap_or((rest, "1"));
    let ends = [decimal(from)?, decimal(to).filter(|_| !to.starts_with('.'))?];
    let wrong = |why: &str| Error::input(format!("the range {text} {why}"));
    let build = || {
        let by = decimal(by).ok_or_else(|| wrong("has a step that is not a number"))?;
        let scale = ends[0].1.max(ends[1].1).max(by.1);
        let scaled = |(digits, places): (i128, u32)| {
            digits
                .checked_mul(10i128.checked_pow(scale - places)?)
                .filter(|n| n.unsigned_abs() < 1 << 120 && scale < 36)
        };
        let [Some(first), Some(last), Some(step)] = [ends[0], ends[1], by].map(scaled) else {
            return Err(wrong("has too many digits"));
        };
        match step {
            0 => return Err(wrong("has a step of zero")),
            _ if last != first && (last > first) != (step > 0) => {
                return Err(wrong("is empty").hint("to count down, give a negative step: 10..1:-1"));
            }
            _ if !rest.contains(':') && (last - first) % step != 0 => {
                return Err(wrong("does not reach its end in steps of 1").hint("give a step, as in 0.1..0.5:0.1"));
            }
            _ => {}
        }
        let is_padded = from.len() > 1 && from.starts_with('0') && scale == 0;
        let count = u64::try_from((last - first) / step + 1).unwrap_or(u64::MAX);
        Ok(Piece::Range { first, step, count, scale, width: if is_padded { from.len() } else { 0 } })
    };
    Some(build())
}

impl Piece {
    fn len(&self) -> u64 {
        if let Self::Range { count, .. } = self { *count } else { 1 }
    }

    fn get(&self, at: u64) -> Cow<'_, str> {
        match *self {
            Self::One(ref text) => text.into(),
            Self::Range { first, step, scale: 0, width: 0, .. } => (first + step * i128::from(at)).to_string().into(),
            Self::Range { first, step, scale: 0, width, .. } => {
                format!("{:0width$}", first + step * i128::from(at)).into()
            }
            Self::Range { first, step, scale, .. } => {
                let number = first + step * i128::from(at);
                let unit = 10i128.pow(scale);
                let sign = if number < 0 { "-" } else { "" };
                let text =
                    format!("{sign}{}.{:0places$}", number.abs() / unit, number.abs() % unit, places = scale as usize);
                text.trim_end_matches('0').trim_end_matches('.').to_owned().into()
            }
        }
    }
}

fn distribution(text: &str) -> Option<Result<Values>> {
    let (name, bounds) = text.trim().strip_suffix(')')?.split_once('(')?;
    let (low, high) = bounds.split_once(',').map_or((bounds, ""), |(low, high)| (low.trim(), high.trim()));
    let reals = || low.parse::<f64>().ok().zip(high.parse::<f64>().ok()).filter(|(a, b)| a < b && (b - a).is_finite());
    let (values, needs) = match name {
        "uniform" => (reals().map(|(a, b)| Values::Uniform(a, b)), "two numbers"),
        "loguniform" => {
            (reals().filter(|(a, _)| *a > 0.0).map(|(a, b)| Values::LogUniform(a, b)), "two numbers above zero")
        }
        "int" => (
            low.parse().ok().zip(high.parse().ok()).filter(|(a, b)| a <= b).map(|(a, b)| Values::Int(a, b)),
            "two integers",
        ),
        // Split at its comma, it would be two values that nobody means.
        _ if name.chars().all(char::is_alphabetic)
            && !name.is_empty()
            && [low, high].iter().all(|bound| bound.parse::<f64>().is_ok()) =>
        {
            let error = words::unknown("distribution", name, ["uniform", "loguniform", "int"]);
            return Some(Err(error.hint("in a plain value, write a comma as `\\,`")));
        }
        _ => return None,
    };
    Some(values.ok_or_else(|| Error::input(format!("{text} needs {needs}, the smaller first"))))
}

impl Values {
    fn of_pieces(pieces: impl IntoIterator<Item = Piece>) -> Self {
        let mut before = 0u64;
        let place = |piece: Piece| {
            let start = before;
            before = before.saturating_add(piece.len());
            (start, piece)
        };
        Self::List(pieces.into_iter().map(place).collect())
    }

    /// Each exactly as given.
    pub(crate) fn literal(values: impl IntoIterator<Item = String>) -> Self {
        Self::of_pieces(values.into_iter().map(Piece::One))
    }

    /// Reads `x,y`, `1..10`, `0..1:0.25` or `uniform(a,b)`. `\,` is a comma.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        if text.is_empty() {
            refuse!("there is no value after the `=`");
        }
        if let Some(values) = distribution(text) {
            return values;
        }
        let mut items: Vec<String> = Vec::new();
        for part in text.split(',') {
            match items.last_mut().filter(|last| last.ends_with('\\')) {
                Some(last) => last.replace_range(last.len() - 1.., &format!(",{part}")),
                None => items.push(part.into()),
            }
        }
        let pieces = items.into_iter().map(|item| range(&item).unwrap_or(Ok(Piece::One(item))));
        Ok(Self::of_pieces(pieces.collect::<Result<Vec<_>>>()?))
    }

    /// One value or one range.
    pub(super) fn is_one_piece(&self) -> bool {
        matches!(self, Self::List(pieces) if pieces.len() == 1)
    }

    /// `None` for a distribution.
    pub(super) fn len(&self) -> Option<u64> {
        let Self::List(pieces) = self else { return None };
        Some(pieces.last().map_or(0, |(before, piece)| before.saturating_add(piece.len())))
    }

    pub(super) fn get(&self, at: u64) -> Cow<'_, str> {
        let Self::List(pieces) = self else { return "".into() };
        let found = pieces[..pieces.partition_point(|(before, _)| *before <= at)].last();
        found.map_or("".into(), |(before, piece)| piece.get(at - before))
    }
}

/// How a list is probably not read as it is meant.
pub(super) fn doubt(text: &str) -> Option<&'static str> {
    let text = text.replace("\\,", "_");
    let is_cut_open = |item: &str| item.matches(['[', '(', '{']).count() > item.matches([']', ')', '}']).count();
    match text.rsplit_once(',')? {
        (before, _) if before.split(',').any(is_cut_open) => {
            Some("a comma ends a value within brackets too; `\\,` does not")
        }
        _ => text.contains(", ").then_some("the space after a comma is part of the value"),
    }
}

pub(super) fn check_count(count: u128) -> Result<()> {
    if count <= u128::from(MAX_JOBS) {
        return Ok(());
    }
    let problem = format!("that makes {count} jobs, and the limit for one sweep is {} million", MAX_JOBS / 1_000_000);
    Err(Error::input(problem).hint("let each job do more, or try some of the points with --sample"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all(text: &str) -> Vec<String> {
        let values = Values::parse(text).unwrap();
        (0..values.len().unwrap()).map(|at| values.get(at).into()).collect()
    }

    #[test]
    fn ranges_are_inclusive_and_exact() {
        assert_eq!(all("0..1:0.25"), ["0", "0.25", "0.5", "0.75", "1"]);
        assert_eq!(all("0.1..0.3:0.1"), ["0.1", "0.2", "0.3"]);
        assert_eq!(all("1..-1:-1,x,08..10"), ["1", "0", "-1", "x", "08", "09", "10"]);
        assert_eq!(all("-1e-2..1e-2:1e-2"), ["-0.01", "0", "0.01"]);
        assert_eq!(all("10..30:10,5.0..10:5"), ["10", "20", "30", "5", "10"]);
    }

    #[test]
    fn other_text_stays_as_typed() {
        assert_eq!(
            all(r"007,1e-3,a b,a\,b,../x,a..b,1...3,,$(x)"),
            ["007", "1e-3", "a b", "a,b", "../x", "a..b", "1...3", "", "$(x)"]
        );
    }

    #[test]
    fn nonsense_is_refused() {
        for text in [
            "",
            "5..1",
            "0.1..0.5",
            "1..2.5",
            "1..5:0",
            "1..5:x",
            "uniform(2,1)",
            "loguniform(0,1)",
            "int(1.5,2)",
            "1..1e37",
        ] {
            assert!(Values::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn any_text_is_refused_or_gives_values_and_any_list_can_be_written() {
        let mut rng = fastrand::Rng::with_seed(7);
        for _ in 0..50_000 {
            let text: String =
                (0..rng.usize(..12)).map(|_| rng.choice(Vec::from_iter("019...:,-e\\é".chars())).unwrap()).collect();
            if let Ok(values) = Values::parse(&text) {
                let last = values.len().unwrap() - 1;
                assert!(values.get(0).len() < 64 && values.get(last).len() < 64, "{text}");
            }
            let items: Vec<String> = (0..rng.usize(1..4))
                .map(|_| (0..rng.usize(1..5)).map(|_| rng.choice(Vec::from_iter("a,1 ".chars())).unwrap()).collect())
                .collect();
            assert_eq!(all(&items.iter().map(|item| item.replace(',', "\\,")).collect::<Vec<_>>().join(",")), items);
        }
    }
}
