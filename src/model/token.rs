//! The token in a scheduler job's name, by which qsweep knows its own allocations.
//!
//! Scheduler ids are recycled and a submission's reply can be lost, so nothing is matched by id.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// Names one call of the scheduler's submit command.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Token {
    /// 48 random bits, shared by the batches of a submission.
    pub(crate) key: u64,
    pub(crate) batch: u32,
}

/// One allocation: a batch and an array index from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Element {
    pub(crate) token: Token,
    pub(crate) index: u32,
}

impl Token {
    pub(crate) fn new(random: u64) -> Self {
        Self { key: random >> 16, batch: 1 }
    }

    /// A name that every scheduler accepts: it starts with a letter and holds letters, digits, `-`, `_` and `.`.
    pub(crate) fn job_name(self, label: &str) -> String {
        let plain = label.chars().map(|c| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' });
        let label: String = plain.take(24).collect();
        let lead = if label.starts_with(|c: char| c.is_ascii_alphabetic()) { "" } else { "q" };
        format!("{lead}{label}.{self}")
    }

    /// Finds the token in a listed name, which the scheduler may have given a suffix.
    pub(crate) fn find(name: &str) -> Option<Self> {
        let text = &name[name.rfind(".qs")? + 1..];
        text.split(|c: char| !c.is_ascii_alphanumeric()).next()?.parse().ok()
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "qs{:012x}n{}", self.key, self.batch)
    }
}

impl FromStr for Token {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let (key, batch) = text.strip_prefix("qs")?.split_once('n').filter(|(key, _)| key.len() == 12)?;
            Some(Self { key: u64::from_str_radix(key, 16).ok()?, batch: batch.parse().ok()? })
        };
        read().ok_or("not a qsweep token")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_survives_what_schedulers_add_to_a_name() {
        let token = Token { batch: 12, ..Token::new(0x00ab_cdef_0123_4567) };
        let name = token.job_name("3 é.qs/x");
        assert_eq!(name, "q3___qs_x.qs00abcdef0123n12");
        for listed in [name.clone(), format!("{name}-7"), format!("{name}[7]")] {
            assert_eq!(Token::find(&listed), Some(token));
        }
        assert_eq!(Token::find("other.qsub"), None);
    }
}
