//! A set of numbers held as runs, so that a million consecutive jobs cost eight bytes.

use std::{borrow::Borrow, fmt, iter::Sum, ops::Range};

use serde::{Deserialize, Serialize};

/// Sorted half-open runs that neither touch nor overlap.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ranges(Vec<(u32, u32)>);

impl Ranges {
    pub(crate) fn one(value: u32) -> Self {
        (value..value.saturating_add(1)).into()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn len(&self) -> u32 {
        self.0.iter().map(|(start, end)| end - start).sum()
    }

    pub(crate) fn first(&self) -> Option<u32> {
        self.0.first().map(|run| run.0)
    }

    pub(crate) fn last(&self) -> Option<u32> {
        self.0.last().map(|run| run.1 - 1)
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = Range<u32>> + '_ {
        self.0.iter().map(|&(start, end)| start..end)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = u32> + '_ {
        self.runs().flatten()
    }

    pub(crate) fn contains(&self, value: u32) -> bool {
        self.0.get(self.0.partition_point(|run| run.1 <= value)).is_some_and(|run| run.0 <= value)
    }

    pub(crate) fn insert(&mut self, value: u32) {
        self.add(value..value.saturating_add(1));
    }

    /// Constant time when runs arrive in ascending order.
    pub(crate) fn add(&mut self, run: Range<u32>) {
        match self.0.last_mut() {
            _ if run.is_empty() => {}
            Some(last) if last.1 == run.start => last.1 = run.end,
            Some(last) if last.1 > run.start => {
                let from = self.0.partition_point(|other| other.1 < run.start);
                let to = self.0.partition_point(|other| other.0 <= run.end);
                let merged = self.0[from..to].iter().fold((run.start, run.end), |a, b| (a.0.min(b.0), a.1.max(b.1)));
                self.0.splice(from..to, [merged]);
            }
            _ => self.0.push((run.start, run.end)),
        }
    }

    pub(crate) fn pop_first(&mut self) -> Option<u32> {
        let run = self.0.first_mut()?;
        let value = run.0;
        run.0 += 1;
        if run.0 == run.1 {
            self.0.remove(0);
        }
        Some(value)
    }

    /// The `count` smallest members.
    pub(crate) fn head(&self, mut count: u32) -> Self {
        let mut head = Self::default();
        for run in self.runs() {
            let taken = count.min(run.end - run.start);
            head.add(run.start..run.start + taken);
            count -= taken;
        }
        head
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        let mut runs = [self.0.as_slice(), &other.0].concat();
        runs.sort();
        let mut union = Self::default();
        runs.into_iter().for_each(|(start, end)| union.add(start..end));
        union
    }

    pub(crate) fn minus(&self, other: &Self) -> Self {
        let mut rest = Self::default();
        for Range { mut start, end } in self.runs() {
            let first = other.0.partition_point(|hole| hole.1 <= start);
            for hole in other.0[first..].iter().take_while(|hole| hole.0 < end) {
                rest.add(start..hole.0);
                start = hole.1;
            }
            rest.add(start..end);
        }
        rest
    }

    pub(crate) fn intersect(&self, other: &Self) -> Self {
        self.minus(&self.minus(other))
    }

    /// Reads `3`, `10-20`, `1-9:2` and lists of them, as users and schedulers write them.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut set = Self::default();
        for part in text.split(',') {
            let (span, step) = part.trim().split_once(':').unwrap_or((part.trim(), "1"));
            let (first, last) = span.split_once('-').unwrap_or((span, span));
            let first: u32 = first.parse().ok()?;
            let last: u32 = last.parse().ok()?;
            let run = first..last.checked_add(1).filter(|_| first <= last)?;
            match step.parse().ok()? {
                1 => set.add(run),
                step if step > 1 && run.len() <= 10_000_000 => run.step_by(step).for_each(|value| set.insert(value)),
                _ => return None,
            }
        }
        Some(set)
    }

    /// At most a line's worth, for messages.
    pub(crate) fn brief(&self) -> String {
        let shown = Self(self.0.iter().take(8).copied().collect());
        if shown == *self { shown.to_string() } else { format!("{shown},…") }
    }
}

impl From<Range<u32>> for Ranges {
    fn from(run: Range<u32>) -> Self {
        let mut set = Self::default();
        set.add(run);
        set
    }
}

impl FromIterator<u32> for Ranges {
    fn from_iter<I: IntoIterator<Item = u32>>(values: I) -> Self {
        let (mut set, mut late) = (Self::default(), Vec::new());
        for value in values {
            if set.last().is_none_or(|last| last < value) { set.insert(value) } else { late.push(value) }
        }
        if late.is_empty() {
            return set;
        }
        late.sort_unstable();
        late.dedup();
        set.union(&late.into_iter().collect())
    }
}

/// The union.
impl<R: Borrow<Ranges>> Sum<R> for Ranges {
    fn sum<I: Iterator<Item = R>>(sets: I) -> Self {
        sets.fold(Self::default(), |all, set| all.union(set.borrow()))
    }
}

impl fmt::Display for Ranges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, &(start, end)) in self.0.iter().enumerate() {
            write!(f, "{}{start}", if at == 0 { "" } else { "," })?;
            if end - start > 1 {
                write!(f, "-{}", end - 1)?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Ranges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn set_operations_agree_with_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut draw = || (0..rng.usize(..30)).map(|_| rng.u32(..40)).collect::<Vec<_>>();
            let (a, b) = (draw(), draw());
            let plain_a = BTreeSet::from_iter(a.clone());
            let plain_b = BTreeSet::from_iter(b.clone());
            let a: Ranges = a.into_iter().collect();
            let mut inserted = Ranges::default();
            b.into_iter().for_each(|value| inserted.insert(value));
            assert_eq!(a.union(&inserted), plain_a.union(&plain_b).copied().collect());
            assert_eq!(a.minus(&inserted), plain_a.difference(&plain_b).copied().collect());
            assert_eq!(a.intersect(&inserted), plain_a.intersection(&plain_b).copied().collect());
            assert_eq!(a.head(5), plain_a.iter().copied().take(5).collect());
            assert!((0..41).all(|value| a.contains(value) == plain_a.contains(&value)));
            assert_eq!(Ranges::parse(&a.to_string()).unwrap_or_default(), a);
        }
    }

    #[test]
    fn steps_are_read_and_nonsense_is_not() {
        assert_eq!(Ranges::parse("3,4,18-22:2").unwrap().to_string(), "3-4,18,20,22");
        for text in ["", "5-1", "1-", "a", "1-3:0", "4294967295"] {
            assert_eq!(Ranges::parse(text), None, "{text}");
        }
    }
}
