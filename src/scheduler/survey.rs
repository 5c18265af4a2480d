//! What a scheduler says about its site, for a first profile.

use crate::model::Millis;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Partition {
    pub(crate) name: String,
    pub(crate) is_default: bool,
    pub(crate) max_time: Option<Millis>,
    pub(crate) max_cpus: Option<u32>,
    pub(crate) max_gpus: Option<u32>,
    pub(crate) max_mem_mib: Option<u64>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Level {
    pub(crate) name: String,
    pub(crate) is_default: bool,
    pub(crate) max_time: Option<Millis>,
    pub(crate) max_queued: Option<u32>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Survey {
    pub(crate) max_array: Option<u32>,
    pub(crate) max_queued: Option<u32>,
    pub(crate) partitions: Vec<Partition>,
    /// The QoS levels that the user may ask for.
    pub(crate) levels: Vec<Level>,
    /// Keys and values for the scheduler's own section of the profile.
    pub(crate) own: Vec<(&'static str, toml::Value)>,
}

/// Reads `[D-]H:M:S`, `M:S` or plain seconds. Words such as `UNLIMITED` give `None`.
pub(super) fn clock(text: &str) -> Option<Millis> {
    let (days, rest) = text.trim().split_once('-').unwrap_or(("0", text.trim()));
    let seconds = rest
        .split(':')
        .try_fold(0u64, |total, part| total.checked_mul(60)?.checked_add(part.parse::<u32>().ok()?.into()))?;
    seconds.checked_add(u64::from(days.parse::<u32>().ok()?) * 86_400)?.checked_mul(1000).filter(|&time| time > 0)
}

/// The value on the line `key = value` or `key value`.
pub(super) fn field<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    text.lines().find_map(|line| {
        let rest = line.trim().strip_prefix(key).filter(|rest| rest.starts_with([' ', '=', '\t']))?;
        Some(rest.trim_start().trim_start_matches('=').trim())
    })
}
