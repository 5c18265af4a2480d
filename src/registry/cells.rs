//! A long array of numbers, in pages. A page of equal numbers takes no memory and no time to read, and a copy shares
//! the pages that it does not change.

use std::{ops::Range, sync::Arc};

const PAGE: usize = 4096;

#[derive(Clone)]
enum Page {
    Same(u32),
    Mixed(Arc<[u32; PAGE]>),
}

impl Page {
    fn get(&self, at: usize) -> u32 {
        match self {
            Self::Same(value) => *value,
            Self::Mixed(values) => values[at],
        }
    }
}

/// A cell that has never been filled is 0.
#[derive(Clone, Default)]
pub(super) struct Cells(Vec<Page>);

/// Each page that `range` touches, with the part of it that it covers.
fn pages(range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    let part = move |page: usize| range.start.saturating_sub(page * PAGE)..(range.end - page * PAGE).min(PAGE);
    (range.start / PAGE..range.end.div_ceil(PAGE))
        .map(move |page| (page, part(page)))
        .filter(|(_, part)| !part.is_empty())
}

impl Cells {
    pub(super) fn get(&self, at: usize) -> u32 {
        self.0.get(at / PAGE).map_or(0, |page| page.get(at % PAGE))
    }

    pub(super) fn fill(&mut self, range: Range<usize>, value: u32) {
        self.0.resize(self.0.len().max(range.end.div_ceil(PAGE)), Page::Same(0));
        for (number, part) in pages(range) {
            match &mut self.0[number] {
                page if part.len() == PAGE => *page = Page::Same(value),
                Page::Same(old) if *old == value => {}
                Page::Same(old) => {
                    let mut values = [*old; PAGE];
                    values[part].fill(value);
                    self.0[number] = Page::Mixed(Arc::new(values));
                }
                Page::Mixed(values) => Arc::make_mut(values)[part].fill(value),
            }
        }
    }

    /// Visits runs of equal numbers in order, as far as any cell has been filled. Two in a row may be equal too.
    pub(super) fn each_run(&self, range: Range<usize>, mut visit: impl FnMut(Range<usize>, u32)) {
        for (number, part) in pages(range.start..range.end.min(self.0.len() * PAGE)) {
            let mut at = number * PAGE + part.start;
            match &self.0[number] {
                Page::Same(value) => visit(at..at + part.len(), *value),
                Page::Mixed(values) => {
                    for equal in values[part].chunk_by(u32::eq) {
                        visit(at..at + equal.len(), equal[0]);
                        at += equal.len();
                    }
                }
            }
        }
    }

    /// Visits the cells that have changed since this was copied from `before`, in order.
    pub(super) fn each_change(&self, before: &Self, mut visit: impl FnMut(Range<usize>, u32)) {
        for (number, page) in self.0.iter().enumerate() {
            let start = number * PAGE;
            match (page, before.0.get(number).unwrap_or(&Page::Same(0))) {
                (Page::Same(now), Page::Same(then)) if now == then => {}
                (Page::Same(now), Page::Same(_)) => visit(start..start + PAGE, *now),
                (Page::Mixed(now), Page::Mixed(then)) if Arc::ptr_eq(now, then) => {}
                (now, then) => {
                    for at in (0..PAGE).filter(|&at| now.get(at) != then.get(at)) {
                        visit(start + at..start + at + 1, now.get(at));
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_behaves_as_a_plain_array() {
        let mut rng = fastrand::Rng::with_seed(8);
        let mut range = || {
            let mut ends = [0; 2].map(|_| rng.usize(..4) * PAGE + rng.choice([0, 0, 1, 100, PAGE - 1]).unwrap());
            ends.sort_unstable();
            ends[0]..ends[1]
        };
        let (mut cells, mut plain) = (Cells::default(), vec![0; 4 * PAGE]);
        for step in 0..300 {
            let (before, mut replayed) = (cells.clone(), plain.clone());
            let filled = range();
            cells.fill(filled.clone(), step % 3);
            plain[filled].fill(step % 3);
            cells.each_change(&before, |run, value| {
                assert!(!replayed[run.clone()].contains(&value));
                replayed[run].fill(value);
            });
            assert!(replayed == plain);
            let (asked, mut seen) = (range(), Vec::new());
            cells.each_run(asked.clone(), |run, value| {
                assert!(run.start == asked.start + seen.len() && cells.get(run.start) == value);
                seen.extend(run.map(|_| value));
            });
            seen.resize(asked.len(), 0);
            assert!(seen == plain[asked]);
        }
    }
}
