//! Lengths of time and amounts of memory, read and written.

use super::{Error, Millis, Result, error::refuse};

pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;
const TEN_YEARS: f64 = 3650.0 * 86_400.0;

/// Splits `1.5h30m` into 1.5, `h` and `30m`.
fn amount(text: &str) -> Option<(f64, &str, &str)> {
    let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let rest = rest.trim_start();
    let (unit, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len()));
    Some((number.parse().ok()?, unit, rest.trim_start()))
}

fn clock_seconds(text: &str) -> Option<f64> {
    let (days, clock) = text.split_once('-').unwrap_or(("0", text));
    let parts = [days].into_iter().chain(clock.split(':')).map(|part| part.parse::<u32>().ok().map(f64::from));
    match parts.collect::<Option<Vec<_>>>()?[..] {
        [d, h, m, s] if m < 60.0 && s < 60.0 => Some(((d * 24.0 + h) * 60.0 + m) * 60.0 + s),
        _ => None,
    }
}

fn unit_seconds(mut text: &str) -> Option<f64> {
    let mut total = None;
    while !text.is_empty() {
        let (number, unit, rest) = amount(text)?;
        let unit = match unit.to_lowercase().as_str() {
            "ms" => 0.001,
            "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "week" | "weeks" => 604_800.0,
            _ => return None,
        };
        total = Some(total.unwrap_or(0.0) + number * unit);
        text = rest;
    }
    total
}

/// Reads `90m`, `1h30m`, `2d`, `HH:MM:SS` or `D-HH:MM:SS`.
pub(crate) fn parse_duration(text: &str) -> Result<Millis> {
    let text = text.trim();
    match clock_seconds(text).or_else(|| unit_seconds(text)) {
        Some(seconds) if seconds <= TEN_YEARS => Ok((seconds * 1000.0).round() as Millis),
        Some(_) => refuse!("{text} is more than ten years"),
        None if !text.is_empty()
            && text.chars().all(|c| c.is_ascii_digit() || c == ':')
            && text.matches(':').count() < 2 =>
        {
            Err(Error::input(format!("the time `{text}` is ambiguous: schedulers read it differently"))
                .hint("give a unit, as in 90s, 90m or 1h30m, or write HH:MM:SS"))
        }
        None => Err(Error::input(format!("{text:?} is not a length of time"))
            .hint("write 90m, 1h30m, 2d, HH:MM:SS or D-HH:MM:SS")),
    }
}

/// Reads `500M`, `1.5G` or `2GiB` as bytes. Units are binary.
pub(crate) fn parse_size(text: &str) -> Result<u64> {
    let advice = "write an amount with a unit, such as 500M or 4G";
    let Some((number, unit, "")) = amount(text.trim()) else {
        return Err(Error::input(format!("{text:?} is not an amount of memory")).hint(advice));
    };
    let shift = match unit.to_lowercase().as_str() {
        "" => return Err(Error::input(format!("the amount `{text}` has no unit")).hint(advice)),
        "b" => 0,
        "k" | "kb" | "kib" | "ki" => 10,
        "m" | "mb" | "mib" | "mi" => 20,
        "g" | "gb" | "gib" | "gi" => 30,
        "t" | "tb" | "tib" | "ti" => 40,
        _ => return Err(Error::input(format!("`{unit}` in `{text}` is not a unit of memory")).hint(advice)),
    };
    match number * (1u64 << shift) as f64 {
        bytes if bytes <= (1u64 << 50) as f64 => Ok(bytes.ceil() as u64),
        _ => refuse!("{text} is more than a pebibyte"),
    }
}

/// Exactly, in a form that [`parse_duration`] reads: `1h30m`.
pub(crate) fn exact_duration(mut millis: Millis) -> String {
    let mut text = String::new();
    for (size, unit) in [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s"), (1, "ms")] {
        if millis >= size {
            text += &format!("{}{unit}", millis / size);
            millis %= size;
        }
    }
    if text.is_empty() { "0s".into() } else { text }
}

/// To two units at most, for people.
pub(crate) fn rough_duration(millis: Millis) -> String {
    let step = match millis {
        0..1000 => 1,
        1000..10_000 => return format!("{:.1}s", millis as f64 / 1000.0),
        10_000..3_600_000 => 1000,
        3_600_000..86_400_000 => 60_000,
        _ => 3_600_000,
    };
    exact_duration(millis.saturating_add(step / 2) / step * step)
}

/// `1.2 GiB`.
pub(crate) fn size(bytes: u64) -> String {
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    let (shift, unit) = units.into_iter().find(|(shift, _)| bytes >> shift > 0).unwrap_or((0, "bytes"));
    let number = format!("{:.1}", bytes as f64 / (1u64 << shift) as f64);
    format!("{} {unit}", number.trim_end_matches(".0"))
}

/// As a flag takes it: `2G` or `1500M`.
pub(crate) fn size_flag(mebibytes: u64) -> String {
    if mebibytes.is_multiple_of(1024) { format!("{}G", mebibytes / 1024) } else { format!("{mebibytes}M") }
}

/// A moment in RFC 3339 form, in UTC.
pub(crate) fn timestamp(at: Millis) -> String {
    jiff::Timestamp::from_millisecond(at as i64).map(|time| format!("{time:.3}")).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_ninety_minutes_is_read() {
        for text in ["90m", "1h30m", "1.5h", "1h 30min", "01:30:00", "0-01:30:00", "5400s"] {
            assert_eq!(parse_duration(text).unwrap(), 5_400_000, "{text}");
        }
    }

    #[test]
    fn ambiguous_and_broken_times_are_refused() {
        for text in ["90", "10:00"] {
            assert!(parse_duration(text).unwrap_err().to_string().contains("ambiguous"));
        }
        for text in ["", "-1h", "1h30", "1-12", "1:61:00", "1x", "99999999d", "1..2h"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn what_is_written_is_read_back() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..5000 {
            let millis = rng.u64(..1 << 36);
            let mebibytes = rng.u64(1..1 << 12) << rng.u32(..11);
            assert_eq!(parse_duration(&exact_duration(millis)).unwrap(), millis);
            assert_eq!(parse_size(&size_flag(mebibytes)).unwrap(), mebibytes * MIB);
        }
    }

    #[test]
    fn memory_is_binary_and_needs_a_unit() {
        assert_eq!(parse_size("1.5GB").unwrap(), 1536 * MIB);
        assert!(parse_size("4096").unwrap_err().to_string().contains("no unit"));
        assert_eq!(size(1288490189), "1.2 GiB");
    }
}
